#![no_main]

use meterd_fuzz::{fuzz_driver, seal_rtu, unsealed};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzz_driver::<meterd_ivk101::Ivk101>(
        data,
        &[("depth=4", seal_rtu), ("depth=4 framing=tcp", unsealed)],
    );
});
