//! The driver against literal files, against files that change, and against its simulator.

mod any_bytes;
mod changes;
mod decoding;

use meterd_km9::Km9;
use meterd_sdk::testing::{Bench, Outcome, Script};
use meterd_sdk::{Position, hex};

/// A periodic file with these descriptors, and rows in hex. It ends after the last of them.
fn periodic(descriptors: &[(&str, u8)], rows: &[&str]) -> Vec<u8> {
    let mut file = vec![0; 16];
    file[0] = descriptors.len() as u8;
    for (name, weighting) in descriptors {
        file.extend(format!("{name:<7}").bytes().chain([*weighting]));
    }
    file.resize(2048, 0);
    for (index, row) in rows.iter().enumerate() {
        file.extend(hex::decode(row).unwrap());
        file.resize(2048 + 1024 * (index + 1), 0);
    }
    file
}

fn bench_with(options: &str, name: &str, file: Vec<u8>) -> Bench<Km9> {
    let mut bench = Bench::open(options);
    bench.files.insert(name.into(), file);
    bench
}

fn resume(bench: &mut Bench<Km9>, stream: &str, after: &Outcome) -> Outcome {
    let from = Position { cursor: after.cursor.clone(), since: None };
    bench.read_from(&mut Script::default(), stream, from)
}

fn read(bench: &mut Bench<Km9>, stream: &str) -> Outcome {
    resume(bench, stream, &Outcome::default())
}

/// Of the records, and of the log's entries.
fn times(outcome: &Outcome) -> Vec<String> {
    let records = outcome.records.iter().map(|record| &record.heading);
    let headings = records.chain(outcome.events.iter().map(|(heading, _)| heading));
    headings.filter_map(|heading| Some(heading.time?.to_string())).collect()
}
