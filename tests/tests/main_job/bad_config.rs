use meterd_tests::{Gateway, Process, meterd, repository};

#[test]
fn the_repositorys_own_config_passes_check() {
    let output = Process::run(meterd().current_dir(repository()).arg("check"));
    assert!(output.contains("collector.toml: ok"), "{output}");
}

#[test]
fn a_wrong_config_names_the_file_the_key_and_a_near_miss_and_exits_with_2() {
    let device = "[bus.a]\ntcp = '127.0.0.1:1'\n[device.heat1]\nbus = 'a'\n";
    let mistakes = [
        (
            "plugin = 'vkt9'\nintervall = '5s'",
            "collector.toml:8: device.heat1.intervall",
            "`interval`",
        ),
        (
            "plugin = 'vkt9'\noptions = { adress = 1 }",
            "collector.toml:8: device.heat1.options.adress",
            "`address`",
        ),
        (
            "plugin = 'vkt9'\nstreams = ['hourley']",
            "collector.toml:8: device.heat1.streams",
            "`hourly`",
        ),
    ];
    for (keys, place, suggestion) in mistakes {
        for command in ["check", "run", "read heat1"] {
            let (status, message) = Gateway::new(&format!("{device}{keys}")).attempt(command);
            assert_eq!(status, Some(2), "{command}: {message}");
            assert!(
                message.contains(place) && message.contains(suggestion),
                "{command}: {message}"
            );
        }
    }
}
