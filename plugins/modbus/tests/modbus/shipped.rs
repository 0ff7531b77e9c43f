use meterd_modbus::Modbus;
use meterd_sdk::jiff::ToSpan;
use meterd_sdk::testing::{Bench, Script, simulator};
use meterd_sdk::{Driver, Kind};

use crate::{Registers, record, with_file};

#[test]
fn each_shipped_profile_reads_its_simulator_in_each_framing() {
    for (profile, requests, point, range) in [
        ("sdm120", 3, "voltage", 225.0..235.0),
        ("sdm630", 4, "l3.power", 800.0..1400.0),
        ("izk3", 2, "level", 1100.0..1300.0),
    ] {
        for framing in ["rtu", "ascii", "tcp"] {
            let pairs = format!("profile={profile} framing={framing} address=17");
            let (mut bench, mut meter) =
                (Bench::<Modbus>::open(&pairs), simulator::<Modbus>(&pairs));
            let outcome = bench.read(&mut *meter, "live");
            assert_eq!(outcome.requests.len(), requests, "{pairs}");
            let before = record(outcome).readings;
            assert!(range.contains(&before[point].1.number().unwrap()), "{pairs}");

            bench.now = bench.now.local.saturating_add(100.seconds()).into();
            for (name, (point, value, status)) in record(bench.read(&mut *meter, "live")).readings {
                assert!(status.is_good(), "{name}");
                assert!(point.quantity == "code" || value != before[&name].1, "{name}");
                assert!(point.kind != Kind::Total || value.number() > before[&name].1.number());
            }
        }
    }
}

#[test]
fn identify_names_the_model_and_sends_nothing() {
    let outcome = Bench::<Modbus>::open("profile=sdm120").identify(&mut Script::default());
    assert_eq!((outcome.failure, outcome.requests.len()), (None, 0));
    assert_eq!(outcome.info["model"], "Eastron SDM120");
}

#[test]
fn an_eastron_meter_is_asked_for_whole_floats() {
    for (profile, voltage) in [("profile=sdm120", "voltage"), ("profile=sdm630", "l1.voltage")] {
        let mut meter = Registers::holding(0, "4366 3334");
        meter.words.extend(Registers::holding(0x46, "4248 0000 449A 5000").words);
        let outcome = Bench::<Modbus>::open(profile).read(&mut meter, "live");
        assert!(outcome.requests.iter().all(|request| request[1] == 4));
        assert!(meter.asked.iter().all(|(first, count)| first % 2 == 0 && count % 2 == 0));
        let seen = record(outcome);
        let shown = [voltage, "frequency", "import_energy"].map(|name| seen.show(name));
        assert_eq!(shown, ["230.20001 V", "50 Hz", "1234.5 kWh"]);
    }
}

#[test]
fn an_izk3_gives_low_words_first_and_flags_from_its_state() {
    let read = |state_and_alarms| {
        let mut meter =
            Registers::holding(7, "5000 449A 0000 0000 0000 40D0 0000 0000 0000 0000 0000 4148");
        meter.words.extend(Registers::holding(52, state_and_alarms).words);
        let seen = record(Bench::<Modbus>::open("profile=izk3").read(&mut meter, "live"));
        assert!(meter.asked.iter().all(|(_, count)| *count <= 32));
        ["level", "pressure", "volume"].map(|name| seen.show(name))
    };
    assert_eq!(read("0001 0000"), ["1234.5 mm", "6.5 atm", "12.5 m3"]);
    assert_eq!(read("0011 0010"), ["1234.5 mm", "6.5 atm [alarm]", "12.5 m3 [not_ready]"]);
    assert_eq!(read("0004 0002")[0], "1234.5 mm [alarm comm_fault]");
    assert_eq!(read("0040 0000")[1], "6.5 atm [not_connected]");
}

#[test]
fn the_simulator_plays_every_type_order_and_table() {
    let mut profile = "name,register,type,order,scale,offset,unit,table,status\n".to_owned();
    let types = ["u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64", "bcd16", "bcd32"];
    let pairs = types.iter().flat_map(|kind| ["ABCD", "CDAB", "BADC", "DCBA"].map(|o| (kind, o)));
    for (at, (kind, order)) in pairs.enumerate() {
        profile += &format!("t{at},{},{kind},{order},0.1,-40,degF,,!coil:9=alarm\n", 4 * at);
    }
    profile += "door,3,bit,,,,,discrete\n";
    let options = with_file("all.csv", profile);
    let mut meter = Modbus::simulator(&options).unwrap();
    let seen = record(Bench::<Modbus>::with(&options).read(&mut *meter, "live"));
    assert_eq!(seen.readings.len(), 41);
    for (name, (_, value, status)) in seen.readings {
        let range = if name == "door" { 0.0..=1.0 } else { 60.0..=69.0 };
        assert!(status.is_good() && range.contains(&value.number().unwrap()), "{name}: {value}");
    }
}
