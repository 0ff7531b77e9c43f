//! A config that was typed on Windows.

use std::fs;

use meterd_tests::{Gateway, Mosquitto, Simulator};

use super::plant::*;

const SITE: &str = "Котельная 4";

fn config(meter: &str, address: &str, interval: &str) -> String {
    format!(
        "[gateway]\nid = \"gw\"\n[bus.b]\ntcp = \"{meter}\"\ntimeout = 30\n[device.heat1]\n\
         plugin = \"vkt9\"\nbus = \"b\"\nstreams = [\"live\"]\ntags = {{ site = \"{SITE}\" }}\n\
         interval = {interval}\noptions = {{ address = {address} }}\n"
    )
}

fn windows_1251(text: &str) -> Vec<u8> {
    let byte = |letter: char| match letter {
        'А'..='я' => (u32::from(letter) - u32::from('А') + 0xC0) as u8,
        _ => letter as u8,
    };
    text.chars().map(byte).collect()
}

#[test]
fn a_config_saved_by_notepad_gives_the_same_records_as_the_clean_file() {
    let meter = Simulator::start("vkt9 -o address=17");
    let broker = Mosquitto::start();
    let subscriber = broker.subscribe("meterd/#");
    let gateway = Gateway::new("");
    let file = gateway.path("collector.toml");
    fs::write(&file, config(&meter.place, "17", "\"30s\"") + &mqtt(&broker)).unwrap();
    let mut collector = gateway.run();
    assert_eq!(subscriber.wait_for(LIVE).json()["labels"]["site"], SITE);

    let typed =
        |address| (config(&meter.place, address, "30") + &mqtt(&broker)).replace('\n', "\r\n");
    let marked = |address| format!("\u{FEFF}{}", typed(address));
    let files = [
        marked("0x11").into_bytes(),
        marked("\"17\"").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked("17").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows_1251(&typed("0x11")),
    ];
    for (number, bytes) in files.iter().enumerate() {
        fs::write(&file, bytes).unwrap();
        assert_eq!(gateway.records("read heat1")[0]["labels"]["site"], SITE);
        // The collector finds no difference at all from the clean file.
        collector.signal(meterd_tests::Signal::HUP);
        collector.wait_until("the reload", |it| it.log().matches("reloaded").count() > number);
        assert!(!collector.log().contains("restarting"), "{}", collector.log());
    }
}

#[test]
fn an_ambiguous_config_is_refused_with_file_line_and_cause() {
    let gateway = Gateway::new("");
    for (address, interval, place, cause) in [
        ("1.7", "30", "collector.toml:12", "address"),
        ("300", "30", "collector.toml:12", "255"),
        ("17", "\"1 month\"", "collector.toml:11", "days"),
        ("17", "“30s”", "collector.toml:11", "straight quotes"),
    ] {
        let text = config("127.0.0.1:1", address, interval).replace('\n', "\r\n");
        fs::write(gateway.path("collector.toml"), format!("\u{FEFF}{text}")).unwrap();
        let (status, output) = gateway.attempt("check");
        assert_eq!(status, Some(2), "{output}");
        assert!(output.contains(place) && output.contains(cause), "{output}");
    }
}
