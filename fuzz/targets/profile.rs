#![no_main]

use meterd_modbus::Modbus;
use meterd_sdk::testing::{Bench, options};
use meterd_sdk::{Driver, OptionValue};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for name in ["profile.toml", "profile.csv"] {
        let mut options = options::<Modbus>("profile=sdm120");
        let file = OptionValue::File { name: name.into(), content: Some(data.into()) };
        options.0.insert("profile".into(), file);
        if let Ok(mut meter) = Modbus::simulator(&options) {
            let outcome = Bench::<Modbus>::with(&options).read(meter.as_mut(), "live");
            assert_eq!(outcome.failure, None, "a profile that loads can be read");
        }
    }
});
