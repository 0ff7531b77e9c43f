use meterd_sdk::Driver;
use meterd_sdk::testing::{Script, options, simulator};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const OTHER: Address = Address([1, 2, 3]);

/// A live poll, in which `tamper` gets each register's index and right reply.
fn poll(pairs: &str, mut tamper: impl FnMut(u8, Vec<u8>) -> Vec<Vec<u8>>) -> Outcome {
    let fixed = Fixed::with("");
    let mut line = Line(|request: &[u8]| tamper(request[14], fixed.answer(request)));
    Bench::<Bs17>::open(pairs).read(&mut line, "live")
}

#[test]
fn the_known_frames_are_made_and_taken_byte_for_byte() {
    let (all, master) = (Address::BROADCAST, Address::MASTER);
    for (destination, source, packet_type, data_type, data, frame) in [
        (all, master, 6, 11, "23", "FFFFFF 010101 06 0B 0100 6F447480 23 23000000"),
        (all, master, 4, 0, "", "FFFFFF 010101 04 00 0000 0F047480"),
        (
            master,
            DEVICE,
            7,
            25,
            "1059D90034",
            "010101 0A0B0C 07 19 0500 20D6B910 1059D90034 147B0B00",
        ),
        (
            master,
            DEVICE,
            7,
            1,
            "09 59D90034 00004040 40E20100",
            "010101 0A0B0C 07 01 0D00 20DDB910 09 59D90034 00004040 40E20100 F11D49F0",
        ),
    ] {
        let (data, frame) = (bytes(data), bytes(frame));
        let packet = Packet { destination, source, packet_type, data_type, data: &data };
        assert_eq!(packet.encode(), frame);
        let found = Packet::find_all(&frame).next().unwrap();
        assert_eq!((found.packet, found.data_is_sound, found.end), (packet, true, frame.len()));
    }
    let read = bytes("FFFFFF 010101 06 0B 0100 6F447480 23 23000000");
    assert!(poll("", |_, right| vec![right]).requests.contains(&read));
}

#[test]
fn a_reply_from_another_device_or_for_another_register_is_passed_over() {
    let strays = [
        reply(OTHER, 7, 25, &bytes("22 0000803F")),
        reply(OTHER, 3, 0, &[]),
        reply(DEVICE, 7, 25, &bytes("10 0000803F")),
        reply(DEVICE, 7, 11, &bytes("22 0000803F")),
        reply(DEVICE, 1, 0, &[]),
    ];
    let outcome = poll("address=0A0B0C", |_, right| vec![strays.concat(), right]);
    assert_eq!(show(&outcome, "dose_rate"), "0.00000012 Sv/h");
}

#[test]
fn a_flipped_bit_anywhere_in_a_reply_gives_no_record() {
    for bit in 0..23 * 8 {
        let outcome = poll("", |index, mut reply| {
            if index == 0x22 {
                reply[bit / 8] ^= 1 << (bit % 8);
            }
            vec![reply]
        });
        let reason = if bit < 14 * 8 { "no reply" } else { "the reply's data fail their checksum" };
        assert_eq!((outcome.failure.as_deref(), outcome.records.len()), (Some(reason), 0));
    }
}

#[test]
fn two_devices_behind_the_broadcast_address_never_share_a_record() {
    let other = reply(OTHER, 7, 25, &bytes("22 0000803F"));
    let outcome = poll("", |index, right| vec![if index == 0x22 { other.clone() } else { right }]);
    assert!(outcome.failure.unwrap().starts_with("both 0A0B0C and 010203 answer"));
}

#[test]
fn an_address_has_six_hex_digits() {
    for text in ["1", "0A0B", "0A0B0C0D", "0x0A0B"] {
        let error = Bs17::open(&options::<Bs17>(&format!("address={text}"))).err().unwrap();
        assert!(error.0.contains("is not six hex digits"));
    }
    assert!(bench().identify(&mut Script::default()).failure.is_some());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(64)
    })]

    #[test]
    fn replies_are_found_behind_any_noise_and_in_any_pieces(
        noise in prop::collection::vec(prop_oneof![any::<u8>(), Just(0)], 0..30),
        size in 1..40_usize,
    ) {
        let outcome = poll("", |_, right| {
            [&noise[..], &right].concat().chunks(size).map(Vec::from).collect()
        });
        prop_assert_eq!(outcome.records, read("", "live").records);
    }

    #[test]
    fn any_register_content_gives_a_result_or_a_reason(
        value in prop::collection::vec(any::<u8>(), 0..14),
    ) {
        for register in ["09 01", "15 01", "18 05", "1C 01", "1E 1D", "23 0B", "83 19"] {
            let mut monitor = monitor(&format!("{register} {}", hex::encode(&value)));
            let mut bench = bench();
            let identity = bench.identify(&mut monitor);
            let live = bench.read(&mut monitor, "live");
            for outcome in [identity, live, bench.read(&mut monitor, "settings")] {
                let has_result = !outcome.records.is_empty() || !outcome.info.is_empty();
                prop_assert_eq!(has_result, outcome.failure.is_none());
            }
        }
    }

    #[test]
    fn the_simulator_answers_once_behind_any_noise_and_in_any_pieces(
        noise in prop::collection::vec(any::<u8>(), 0..200),
        size in 1..40_usize,
    ) {
        let line = [&noise[..], &bytes("FFFFFF 010101 04 00 0000 0F047480"), &noise].concat();
        let mut monitor = simulator::<Bs17>("");
        let now = DateTime::default();
        let replies = line.chunks(size).flat_map(|piece| monitor.receive(now, piece));
        prop_assert_eq!(replies.collect::<Vec<_>>(), [Effect::Send(reply(DEVICE, 1, 0, &[]))]);
    }
}
