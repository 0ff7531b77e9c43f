use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn noise(length: std::ops::Range<usize>) -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![3 => 1..13_u8, 1 => any::<u8>()], length)
}

fn cursor() -> impl Strategy<Value = Outcome> {
    let well_formed = vec(any::<u8>(), 236).prop_map(|bytes| [vec![1], bytes].concat());
    prop_oneof![noise(0..250), well_formed]
        .prop_map(|cursor| Outcome { cursor, ..Outcome::default() })
}

// The bench lets a panic through, and panics on a job that does not end.
proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn no_periodic_file_makes_the_driver_panic_or_loop(
        descriptors in vec(any::<[u8; 7]>(), 0..6),
        damage in prop_oneof![noise(0..1), noise(0..40)],
        rows in noise(0..3000),
        before in cursor(),
    ) {
        let mut file = [periodic(&vec![("1Q", 0); descriptors.len()], &[]), rows].concat();
        for (index, descriptor) in descriptors.iter().enumerate() {
            file[17 + 8 * index..][..7].copy_from_slice(descriptor);
        }
        file[..damage.len()].copy_from_slice(&damage);
        let outcome = resume(&mut bench_with("", "Year.dat", file), "yearly", &before);
        prop_assert!(outcome.records.iter().all(|record| record.readings.len() == descriptors.len()));
        prop_assert!(outcome.failure.is_none_or(|failure| failure.starts_with("Year.dat")));
    }

    #[test]
    fn no_event_file_makes_the_driver_panic_or_loop(
        offset in prop_oneof![Just(10), Just(74), any::<u32>()],
        rest in noise(0..200),
        before in cursor(),
    ) {
        let file = [offset.to_le_bytes().to_vec(), rest].concat();
        let outcome = resume(&mut bench_with("", "Event.dat", file), "event_log", &before);
        prop_assert!(times(&outcome).is_sorted());
        prop_assert!(outcome.failure.is_none_or(|failure| failure.starts_with("Event.dat")));
    }
}
