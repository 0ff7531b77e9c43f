#![no_main]

use meterd_fuzz::{fuzz_driver, seal_ascii, seal_rtu, unsealed};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzz_driver::<meterd_modbus::Modbus>(
        data,
        &[
            ("profile=sdm120", seal_rtu),
            ("profile=izk3 framing=ascii", seal_ascii),
            ("profile=sdm630 framing=tcp", unsealed),
        ],
    );
});
