use meterd_sdk::Driver;
use meterd_sdk::testing::options;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn parts(outcome: &Outcome) -> Vec<&str> {
    outcome.records.iter().map(|record| record.heading.part.as_str()).collect()
}

/// Polls a block that answers in these pieces.
fn poll(pieces: &[&[u8]]) -> Outcome {
    let request = hex::encode(b":0734AB1A\r\n");
    let answer = |block: Script, piece: &&[u8]| block.on(&request, &hex::encode(piece));
    let mut block = pieces.iter().fold(Script::default(), answer);
    Bench::<Izk>::open("address=7 request=0734ab").read(&mut block, "live")
}

#[test]
fn a_damaged_packet_gives_a_warning_and_spares_the_next() {
    let good = frame(CLASSIC, &[]);
    let mut wrong_digit = good.clone();
    wrong_digit[20] ^= 1;
    let short = wrap(&packet(CLASSIC, &[])[..40]);
    for bad in [wrong_digit, good[..50].to_vec(), short, frame(CLASSIC, &[(5, 30)])] {
        let outcome = hear("", &[bad, good.clone()]);
        assert_eq!((outcome.records.len(), outcome.logs.len()), (1, 1));
        assert!(outcome.logs[0].starts_with("skipped a packet"));
        assert_eq!(outcome.relayed.len(), 161);
    }
}

#[test]
fn other_commands_and_other_blocks_pass_in_silence() {
    let frames = [frame("10 10 0000 0001 02 0005", &[]), frame(CLASSIC, &[(1, 8)])];
    let outcome = hear("address=7", &frames);
    assert!(outcome.records.is_empty() && outcome.logs.is_empty() && outcome.relayed.is_empty());
}

#[test]
fn two_blocks_on_one_channel_are_pointed_out() {
    let outcome = hear("", &[frame(CLASSIC, &[]), frame(CLASSIC, &[(1, 8)])]);
    assert!(outcome.logs[0].starts_with("several blocks send channel 2"));
}

#[test]
fn a_reply_of_several_packets_is_whole_wherever_it_is_split() {
    let reply = [0, 1, 2].map(|channel| frame(CLASSIC, &[(5, channel)])).concat();
    for cut in 1..reply.len() {
        let outcome = poll(&[&reply[..cut], &reply[cut..]]);
        assert_eq!(parts(&outcome), ["ch0", "ch1", "ch2"], "cut at {cut}");
        assert_eq!((outcome.requests.len(), outcome.logs.len()), (1, 0));
    }
}

#[test]
fn an_unanswered_request_is_a_warning_and_listening_goes_on() {
    let outcome = hear("request=0734AB", &[frame(CLASSIC, &[])]);
    assert!(outcome.logs[0].starts_with("the block did not answer"));
    assert_eq!(parts(&outcome), ["ch2"]);
}

#[test]
fn neither_an_echo_nor_another_block_answers_a_request() {
    let outcome = poll(&[b":0734AB1A\r\n", &frame(CLASSIC, &[(1, 8)])]);
    assert!(outcome.records.is_empty());
    assert!(outcome.logs[0].starts_with("the block did not answer"));
}

#[test]
fn wrong_options_are_refused_by_name() {
    for (pair, start) in [
        ("request=07345", "option `request`: `07345`"),
        ("request=07", "option `request`: `07`"),
        ("names=30:East", "option `names`: `30`"),
    ] {
        assert!(Izk::open(&options::<Izk>(pair)).err().unwrap().0.starts_with(start));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_packet_is_found_behind_any_noise_and_in_any_pieces(
        noise in prop::collection::vec(prop_oneof![any::<u8>(), 0x30..0x3B_u8], 0..700),
        size in 1..200_usize,
    ) {
        let bytes = [noise, frame(CLASSIC, &[])].concat();
        let outcome = hear("", &bytes.chunks(size).map(Vec::from).collect::<Vec<_>>());
        prop_assert_eq!(parts(&outcome), ["ch2"]);
    }

    #[test]
    fn any_packet_with_a_right_checksum_gives_a_record_or_a_warning(
        head in (any::<u8>(), 0..6_u8, 0..32_u8),
        rest in prop::collection::vec(any::<u8>(), 90),
        length in prop_oneof![2..90_usize, prop::sample::select(vec![21, 62, 68, 78])],
        options in prop::sample::select(vec!["", "dialect=classic", "kind=moisture"]),
    ) {
        let bytes = [vec![head.0, 52, 1, head.1, head.2], rest].concat();
        let outcome = hear(options, &[wrap(&bytes[..length])]);
        prop_assert!(outcome.records.len() == 1 || outcome.logs.len() == 1);
    }
}
