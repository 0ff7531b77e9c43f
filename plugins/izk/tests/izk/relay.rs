use super::*;

/// The bench's clock.
const NOW: &str = "00 00 0C 0F 01 1A";

#[test]
fn a_block_packet_gains_the_feed_address_the_time_and_the_name() {
    let relayed = hear("names=2:Бак№3 first_channel=8", &[frame(CLASSIC, &[])]).relayed;
    let expected = format!("{CLASSIC} {NOW} C1 E0 EA B9 33 20 20 20 20 20");
    assert_eq!(relayed, frame(&expected, &[(1, 255), (5, 10)]));
}

#[test]
fn a_state_without_values_takes_the_short_form() {
    let relayed = hear("names=2:水0123456789", &[frame(CLASSIC, &[(4, 2)])]).relayed;
    assert_eq!(relayed, frame(&format!("FF 34 09 02 02 {NOW} 3F 303132333435363738"), &[]));
}

#[test]
fn the_feed_is_repeated_unchanged() {
    let long = frame(&format!("{PRESSURE} {TIME} {NAME}"), &[(1, 255)]);
    let feed = [long, frame(&format!("FF 34 00 04 1D {TIME} {NAME}"), &[])];
    assert_eq!(hear("", &feed).relayed, feed.concat());
}

#[test]
fn a_channel_shifted_past_the_feed_is_published_but_not_relayed() {
    let outcome = hear("first_channel=28", &[frame(CLASSIC, &[])]);
    assert_eq!((outcome.records[0].heading.part.as_str(), outcome.relayed.len()), ("ch2", 0));
    assert!(outcome.logs[0].starts_with("channel 2 is not relayed"));
}

#[test]
fn a_listener_to_the_relay_reports_the_same() {
    let changes = [(8, 2), (4, 3), (4, 1), (6, 0xFF), (5, 0)];
    for (kind, dialect) in [("", CLASSIC), ("", PRESSURE), ("kind=moisture", CLASSIC)] {
        let frames = changes.map(|change| frame(&format!("{dialect} {TIME}"), &[change]));
        let first = hear(&format!("{kind} names=2:Юг"), &frames);
        let second = hear(kind, &[first.relayed]);
        assert_eq!((first.records.len(), first.events.len()), (5, 2));
        assert_eq!((first.records, first.events), (second.records, second.events));
    }
}
