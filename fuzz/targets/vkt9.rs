#![no_main]

use meterd_fuzz::{fuzz_driver, seal_rtu};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzz_driver::<meterd_vkt9::Vkt9>(
        data,
        &[
            ("depth=4", seal_rtu),
            ("depth=4 layout=1.0 hour_marks=end diagnostics=true heat_systems=2", seal_rtu),
        ],
    );
});
