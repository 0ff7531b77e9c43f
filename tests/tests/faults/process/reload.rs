//! SIGHUP, with every kind of new config.

use std::fs;

use meterd_tests::{
    Gateway, InfluxDb, Mosquitto, Process, Signal, Simulator, free_port, wait_until,
};

use super::plant::*;

const RELOADED: &str = "reloaded the config";
const REFUSED: &str = "the new config is refused, and nothing changed";
const POWER: &str = "meterd/gw/power1/live";

/// Returns what the reload logged, up to this outcome.
#[track_caller]
fn reload(collector: &mut Process, outcome: &str) -> String {
    let before = collector.stderr().len();
    collector.signal(Signal::HUP);
    collector.wait_until(outcome, |collector| collector.stderr()[before..].contains(outcome));
    collector.stderr()[before..].to_owned()
}

/// A restart in the middle of an exchange makes the meter rest for four timeouts, so they are short.
fn power1(meter: &Simulator, profile: &str) -> String {
    format!(
        "[bus.power1]\ntcp = '{}'\ntimeout = '3s'\n[device.power1]\nplugin = 'modbus'\n\
         bus = 'power1'\ninterval = '200ms'\noptions.profile = '{profile}'\n",
        meter.place
    )
}

/// Polled once an hour, so that a second live record means that the device has restarted.
fn hourly_heat1(plant: &Plant) -> String {
    heat1(&plant.meter).replace("200ms", "1h")
}

/// A plant that also has a power meter, whose records show that time passes.
fn two_meters(profile: &str) -> (Plant, Simulator, String) {
    let plant = Plant::new(3);
    let power = Simulator::start("modbus");
    let sinks = mqtt(&plant.broker) + &influxdb(&plant.database.url());
    let config = sinks + &hourly_heat1(&plant) + &power1(&power, profile);
    plant.gateway.configure(&config);
    (plant, power, config)
}

#[track_caller]
fn expect_undisturbed(plant: &Plant) {
    wait_for_more(&plant.subscriber, POWER, 5);
    assert_eq!(plant.published(LIVE).records(), 1, "heat1 has restarted");
    assert_eq!(plant.subscriber.on(STATUS).len(), 1, "the MQTT sink has restarted");
}

#[test]
fn a_reload_with_the_same_config_restarts_nothing() {
    let (plant, _power, config) = two_meters("sdm120");
    let mut collector = plant.gateway.run();
    plant.subscriber.wait_for(LIVE);
    for same in [config.clone(), format!("# moved down\n\n{}", config.replace("'1h'", "3600"))] {
        plant.gateway.configure(&same);
        assert!(!reload(&mut collector, RELOADED).contains("restarting"));
    }
    expect_undisturbed(&plant);
}

#[test]
fn a_reload_with_a_changed_config_restarts_only_that_device_and_keeps_the_backlog() {
    let (mut plant, _power, config) = two_meters("sdm120");
    let mut collector = plant.gateway.run();
    plant.subscriber.wait_for(LIVE);
    plant.subscriber.wait_for(POWER);
    let backlog = plant.published(POWER);

    plant.gateway.configure(&(config + "tags.floor = 'second'"));
    assert!(reload(&mut collector, RELOADED).contains("power1: restarting"));
    wait_until("the new tag", || {
        plant.subscriber.on(POWER).iter().any(|it| it.json()["labels"]["floor"] == "second")
    });
    expect_undisturbed(&plant);
    plant.database.up();
    plant.expect_in_database(&backlog);
}

#[test]
fn a_reload_with_a_broken_config_changes_nothing() {
    let (mut plant, _power, config) = two_meters("sdm120");
    let mut collector = plant.gateway.run();
    plant.subscriber.wait_for(LIVE);
    fs::write(plant.gateway.path("broken.toml"), "points = [{ name = 'u', type = 'f33' }]")
        .unwrap();

    // Each also holds sound changes, which must not be applied.
    let changed = config.replace("'1h'", "'2h'").replace("[mqtt]", "[mqtt]\nprefix = 'other'");
    for (broken, cause) in [
        (changed.clone() + "tags = {", "collector.toml:"),
        (changed.clone() + "intervall = 5", "did you mean `interval`?"),
        (changed.clone() + "options.address = 999", "address"),
        (changed.replace("sdm120", "broken.toml"), "broken.toml"),
    ] {
        plant.gateway.configure(&broken);
        reload(&mut collector, cause);
    }
    fs::write(plant.gateway.path("collector.toml"), "").unwrap();
    reload(&mut collector, REFUSED);
    fs::remove_file(plant.gateway.path("collector.toml")).unwrap();
    reload(&mut collector, REFUSED);
    assert_eq!(collector.log().matches(REFUSED).count(), 6);

    plant.gateway.configure(&config);
    assert!(!reload(&mut collector, RELOADED).contains("restarting"));
    expect_undisturbed(&plant);
    plant.database.up();
    plant.expect_in_database(&plant.published(LIVE));
}

#[test]
fn a_reload_with_a_changed_profile_restarts_its_device() {
    let (plant, _power, _) = two_meters("own.toml");
    let name_the_point = |name: &str| {
        let point = format!("{{ name = '{name}', register = 0, type = 'f32', unit = 'V' }}");
        fs::write(plant.gateway.path("own.toml"), format!("table = 'input'\npoints = [{point}]"))
    };
    name_the_point("before").unwrap();
    let mut collector = plant.gateway.run();
    plant.subscriber.wait_for(LIVE);
    assert!(plant.subscriber.wait_for(POWER).json()["readings"]["before"].is_object());

    name_the_point("after").unwrap();
    reload(&mut collector, RELOADED);
    wait_until("the new point", || plant.published(POWER).0.iter().any(|it| it.point == "after"));
    expect_undisturbed(&plant);
}

#[test]
fn a_reload_adds_and_removes_devices_and_a_removed_one_keeps_its_backlog() {
    let (mut plant, power, both) = two_meters("sdm120");
    let (heat, power) = (hourly_heat1(&plant), power1(&power, "sdm120"));
    plant.gateway.configure(&both.replace(&power, ""));
    let mut collector = plant.gateway.run();
    plant.expect_archive_at_subscriber();

    plant.gateway.configure(&both);
    reload(&mut collector, RELOADED);
    expect_undisturbed(&plant);

    let backlog = plant.published(LIVE);
    plant.gateway.configure(&both.replace(&heat, ""));
    assert!(reload(&mut collector, RELOADED).contains("heat1: removed"));
    wait_until("its retained record to be cleared", || {
        plant.subscriber.on(LIVE).last().is_some_and(|last| last.payload.is_empty())
    });
    plant.database.up();
    plant.expect_in_database(&backlog);
    plant.expect_archive_in_database();
}

#[test]
fn a_reload_adds_and_removes_sinks_and_a_new_one_gets_the_journal() {
    let mut plant = Plant::new(5);
    let meter = heat1(&plant.meter);
    plant.gateway.configure(&(meter.clone() + &mqtt(&plant.broker)));
    plant.database.up();
    let mut collector = plant.gateway.run();
    plant.expect_archive_at_subscriber();

    plant.gateway.configure(&(meter + &influxdb(&plant.database.url())));
    assert!(!reload(&mut collector, RELOADED).contains("restarting"));
    wait_until("`offline`", || {
        plant.subscriber.on(STATUS).iter().any(|it| it.payload == "offline")
    });
    let published = plant.published(LIVE);
    plant.expect_in_database(&published);
    plant.expect_archive_in_database();
    wait_until("newer records", || plant.stored("live").records() > published.records() + 3);
    assert_eq!(plant.published(LIVE).records(), published.records());
}

#[test]
fn a_reload_takes_up_a_rotated_secret_and_delivers_the_backlog() {
    let mut plant = Plant::new(5);
    plant.database = InfluxDb::reserve().with_login("gw", "new-secret");
    plant.database.up();
    let login = "username = 'gw'\npassword_file = 'password'\n";
    let sinks = mqtt(&plant.broker) + &influxdb(&plant.database.url()) + login;
    plant.gateway.configure(&(heat1(&plant.meter) + &sinks));
    fs::write(plant.gateway.path("password"), "old-secret\n").unwrap();
    let mut collector = plant.gateway.run();
    collector.wait_for_log("401");
    plant.wait_for_live_records(3);
    let backlog = plant.published(LIVE);

    fs::write(plant.gateway.path("password"), "new-secret\n").unwrap();
    assert!(!reload(&mut collector, RELOADED).contains("restarting"));
    plant.expect_in_database(&backlog);
    plant.expect_archive_in_database();
    assert_eq!(plant.subscriber.on(STATUS).len(), 1, "the MQTT sink has restarted");
}

#[test]
fn a_reload_moves_from_the_embedded_broker_to_another_and_says_what_needs_a_restart() {
    let (meter, broker) = (heat_meter(1), Mosquitto::start());
    let subscriber = broker.subscribe("meterd/#");
    let embedded = format!("[broker]\nlisten = '127.0.0.1:{}'\n", free_port());
    let gateway = Gateway::new(&(heat1(&meter) + &embedded));
    let mut collector = gateway.run();

    gateway.configure(&format!("state_dir = 'other'\n{}{}", heat1(&meter), mqtt(&broker)));
    let log = reload(&mut collector, RELOADED);
    for key in ["gateway.state_dir", "[broker]"] {
        assert!(log.contains(&format!("the change of {key} needs a restart")), "{log}");
    }
    subscriber.wait_for(LIVE);
    assert!(!gateway.path("other").exists());
}
