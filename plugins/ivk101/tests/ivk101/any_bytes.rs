use meterd_sdk::Driver;
use meterd_sdk::testing::simulator;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const RECORD_BYTES: [usize; 11] = [126, 135, 135, 126, 21, 22, 22, 21, 6, 5, 30];

/// Answers with frames of the right length and checksum, until its noise runs out.
struct Noise(Vec<u8>, usize);

impl Simulator for Noise {
    fn receive(&mut self, _: DateTime, bytes: &[u8]) -> Vec<Effect> {
        server().serve(bytes, |pdu| {
            self.0.pop().ok_or(4)?;
            let length = self.1 * usize::from(*pdu.get(4).unwrap_or(&1));
            let data = self.0.iter().rev().chain(&[0]).cycle().take(length);
            Ok([length as u8].iter().chain(data).copied().collect())
        })
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    /// The bench lets a panic through, and panics on a job that does not end.
    #[test]
    fn no_reply_and_no_cursor_makes_the_driver_panic_or_loop(
        index in 0..11_usize,
        noise in vec(prop_oneof![any::<u8>(), Just(0), 0x2D..0x3B_u8], 0..80),
        cursor in prop_oneof![vec(any::<u8>(), 0..40), vec(0..2_u8, 36), vec(0..2_u8, 6)],
    ) {
        let mut meter = Noise(noise, RECORD_BYTES[index]);
        let stream = &Ivk101::describe().streams[index].name;
        bench().read_from(&mut meter, stream, Position { cursor, since: None });
        bench().identify(&mut meter);
    }

    #[test]
    fn any_user_line_becomes_an_event(line in "[0-9]{1,5}([./:-][0-9]{1,4}){2} [0-9:-]{0,9} x") {
        let mut meter = Slots::new(1000, 1);
        meter.slots[0] = line.clone().into_bytes();
        prop_assert_eq!(&bench().read(&mut meter, "user_log").events[0].1.text, &line);
    }

    #[test]
    fn the_simulator_answers_any_request(
        number in 0..12_u8,
        count in 0..3_u8,
        by_time in any::<bool>(),
        from in vec(prop_oneof![0..13_u8, any::<u8>()], 6),
    ) {
        let from = &from[..if by_time { 6 } else { 2 }];
        let pdu = [&[65, 0, number, 0, count, by_time.into()], from].concat();
        let request = Framing::Rtu.encode(0, 1, &pdu);
        prop_assert_eq!(simulator::<Ivk101>("").receive(bench().now.local, &request).len(), 1);
    }
}
