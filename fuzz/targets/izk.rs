#![no_main]

use meterd_fuzz::{Seal, fuzz_driver, seal_ascii};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let options = [
        "",
        "source=feed first_channel=28",
        "kind=moisture calendar=true",
        "dialect=classic",
        "source=passive request=0134",
    ];
    fuzz_driver::<meterd_izk::Izk>(data, &options.map(|options| (options, seal_ascii as Seal)));
});
