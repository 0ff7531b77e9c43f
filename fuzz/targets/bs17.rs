#![no_main]

use meterd_bs17::dibus::{Address, Packet};
use meterd_fuzz::fuzz_driver;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzz_driver::<meterd_bs17::Bs17>(data, &[("", seal), ("detector=udps address=0A0B0C", seal)]);
});

fn seal(frame: &mut Vec<u8>) {
    if let [a, b, c, d, e, f, packet_type, data_type, _, _, _, _, _, _, ref rest @ ..] = frame[..] {
        let data = &rest[..rest.len().saturating_sub(4)];
        let (destination, source) = (Address([a, b, c]), Address([d, e, f]));
        *frame = Packet { destination, source, packet_type, data_type, data }.encode();
    }
}
