#![no_main]

use meterd_fuzz::{Seal, fuzz_driver, unsealed};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let options =
        ["depth=3", "depth=3 byte_order=big dates=bcd stamp_marks=end", "depth=3 weighted=stored"];
    fuzz_driver::<meterd_km9::Km9>(data, &options.map(|options| (options, unsealed as Seal)));
});
