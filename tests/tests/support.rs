//! The test servers do what other tests rely on.

use meterd_tests::*;

#[test]
fn a_subscriber_sees_retained_and_fresh_messages_across_a_restart() {
    let mut broker = Mosquitto::start();
    broker.publish("a/old one", "two\nlines", true);
    let mut subscriber = broker.subscribe("a/#");
    let old = subscriber.wait_for("a/old one");
    assert_eq!((old.retained, old.qos, old.payload.as_str()), (true, 1, "two\nlines"));

    broker.restart();
    subscriber.wait_for_subscriptions(2);
    broker.publish("a/new", "", false);
    let new = subscriber.wait_for("a/new");
    assert_eq!((new.retained, new.payload.as_str()), (false, ""));
}

#[test]
fn mosquitto_takes_the_private_certificates_and_a_login() {
    let authority = Authority::create();
    let (ca, server, client) =
        (authority.ca_file(), authority.server(), authority.client("gateway"));
    let [ca, server_cert, server_key, cert, key] =
        [&ca, &server.cert_file, &server.key_file, &client.cert_file, &client.key_file]
            .map(|p| p.to_str().unwrap());
    let mut broker = Mosquitto::reserve().with_login("meterd", "secret").with_settings(&format!(
        "cafile {ca}\ncertfile {server_cert}\nkeyfile {server_key}\nrequire_certificate true"
    ));
    broker.up();
    let arguments = ["--cafile", ca, "--cert", cert, "--key", key, "-u", "meterd", "-P", "secret"];
    Subscriber::start(broker.port(), "$SYS/broker/version", &arguments)
        .wait_for("$SYS/broker/version");
}

#[test]
fn influxdb_keeps_its_data_across_a_restart() {
    let mut server = InfluxDb::reserve().with_login("admin", "secret");
    server.up();
    server.write("level,tank=a value=1.5 1700000000000000001");
    server.restart();
    let rows = server.query("SELECT value FROM level GROUP BY *");
    let row = serde_json::json!({"measurement": "level", "tank": "a", "value": 1.5, "time": 1700000000000000001_i64});
    assert_eq!(serde_json::json!(rows), serde_json::json!([row]));
    assert!(server.try_query("missing", "SELECT * FROM level").is_err());
}

#[test]
fn victoria_metrics_exports_what_it_was_sent() {
    let server = VictoriaMetrics::start();
    http_post(
        &format!("{}/api/v2/write", server.url()),
        &[],
        "level,tank=a value=1.5 1700000000000000000",
    )
    .unwrap();
    let series = wait_for("the series", || server.export("level_value").pop());
    assert_eq!(
        (series.labels["tank"].as_str(), series.values, series.times),
        ("a", vec![1.5], vec![1700000000000])
    );
}

#[test]
fn the_mock_follows_its_script_and_keeps_the_requests() {
    let mock = MockHttp::start(|request| Reply::new(418, &request.query));
    let answer = http_post(&format!("{}/write", mock.url()), &[("db", "x")], "body").unwrap();
    assert_eq!((answer.status, answer.body.as_str()), (418, "db=x"));
    assert_eq!(mock.requests()[0].body, b"body");
    mock.set_script(|_| Reply::HangUp);
    assert!(http_get(&mock.url(), &[]).is_none());
}
