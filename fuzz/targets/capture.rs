#![no_main]

#[allow(unused)]
#[path = "../../core/cli/src/capture/text/mod.rs"]
mod text;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(capture) = text::parse(&String::from_utf8_lossy(data)) {
        drop(text::parse(&capture.to_string()));
    }
});
