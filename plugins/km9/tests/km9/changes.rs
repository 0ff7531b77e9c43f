use meterd_sdk::Driver;
use meterd_sdk::jiff::ToSpan;
use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::simulator::Effect;
use meterd_sdk::testing::simulator;

use super::*;

/// Moves the clock on, and fills the folder as the simulator has it then.
fn run_on(bench: &mut Bench<Km9>, options: &str, hours: i64) {
    bench.now.local += hours.hours();
    for effect in simulator::<Km9>(options).tick(bench.now.local) {
        let Effect::WriteFile { name, data } = effect else { panic!("{effect:?}") };
        bench.files.insert(name, data);
    }
}

fn simulated(options: &str) -> Bench<Km9> {
    let mut bench = Bench::open("");
    run_on(&mut bench, options, 0);
    bench
}

fn restarted(bench: Bench<Km9>) -> Bench<Km9> {
    let mut fresh = Bench::open("");
    (fresh.files, fresh.now) = (bench.files, bench.now);
    fresh
}

#[test]
fn every_stream_reads_the_same_in_every_coding() {
    let mut benches = ["", "byte_order=big", "dates=bcd"].map(simulated);
    for (stream, count) in Km9::describe().streams.iter().zip([1024, 365, 60, 6, 662]) {
        let [plain, others @ ..] = benches.each_mut().map(|bench| read(bench, &stream.name));
        assert_eq!(times(&plain).len(), count, "{}", stream.name);
        assert!(times(&plain).is_sorted() && plain.logs.is_empty());
        for other in others {
            assert!(other.records == plain.records && other.events == plain.events);
        }
    }
}

#[test]
fn each_row_comes_once_as_the_ring_wraps() {
    let mut bench = simulated("depth=24");
    let mut last = read(&mut bench, "hourly");
    for (hours, new) in [(0, 0), (1, 1), (5, 5), (24, 24), (100, 24), (1, 1)] {
        run_on(&mut bench, "depth=24", hours);
        last = resume(&mut bench, "hourly", &last);
        assert_eq!(last.records.len(), new, "after {hours} h");
    }
}

#[test]
fn a_restart_repeats_one_block_of_rows_at_most() {
    let mut bench = simulated("");
    let first = read(&mut bench, "hourly");
    run_on(&mut bench, "", 1);
    let next = resume(&mut restarted(bench), "hourly", &first);
    assert_eq!(times(&next).pop().unwrap(), "2026-01-15T12:00:00");
    assert!(next.records.len() <= 22);
}

#[test]
fn older_rows_that_a_half_copied_ring_lacked_arrive_with_the_whole_file() {
    for restart in [false, true] {
        let mut bench = simulated("");
        let whole = bench.files["Hour.dat"].clone();
        bench.files.get_mut("Hour.dat").unwrap().truncate(2048 + 880 * 1024 + 500);
        let half = read(&mut bench, "hourly");
        assert_eq!(times(&half).last().unwrap(), "2026-01-15T11:00:00");
        assert!(half.logs[0].starts_with("Hour.dat is truncated") && half.records.len() == 880);
        bench.files.insert("Hour.dat".into(), whole);
        let mut bench = if restart { restarted(bench) } else { bench };
        let mut all = [times(&half), times(&resume(&mut bench, "hourly", &half))].concat();
        all.sort();
        assert_eq!(all, times(&read(&mut bench, "hourly")));
    }
}

#[test]
fn a_copy_in_progress_repeats_nothing() {
    let mut bench = simulated("");
    let first = read(&mut bench, "daily");
    bench.files.get_mut("Day.dat").unwrap().truncate(100_000);
    let half = resume(&mut bench, "daily", &first);
    run_on(&mut bench, "", 24);
    let whole = resume(&mut bench, "daily", &half);
    assert_eq!([times(&half), times(&whole)].concat(), ["2026-01-15T00:00:00"]);
}

#[test]
fn rows_written_after_a_clock_was_set_back_are_read() {
    let rows = ["0E011A0C", "0E011A0D", "0E011A0D0000 0000 0000803F", "01011A"];
    let file = |count: usize| periodic(&[("1Q", 254)], &rows[..count]);
    let mut bench = bench_with("", "Hour.dat", file(2));
    let first = read(&mut bench, "hourly");
    bench.files.insert("Hour.dat".into(), file(4));
    let next = resume(&mut bench, "hourly", &first);
    assert_eq!(times(&next), ["2026-01-01T00:00:00", "2026-01-14T13:00:00"]);
}

#[test]
fn two_rows_of_one_date_keep_their_order_across_the_rings_end() {
    let rows = ["0E011A020000 0000 00000040", "0E011A01", "0E011A020000 0000 0000803F"];
    let outcome = read(&mut bench_with("", "Hour.dat", periodic(&[("1Q", 254)], &rows)), "hourly");
    let values: Vec<_> = outcome.records.iter().map(|record| record.show("sys1.Q")).collect();
    assert_eq!(values, ["0 Gcal", "1 Gcal", "2 Gcal"]);
}

#[test]
fn rows_before_since_stay_out_also_after_a_restart() {
    let mut bench = simulated("");
    let from = Position { cursor: Vec::new(), since: Some(bench.now.local - 3.hours()) };
    let first = bench.read_from(&mut Script::default(), "hourly", from);
    assert_eq!(first.records.len(), 3);
    run_on(&mut bench, "", 1);
    assert!(resume(&mut restarted(bench), "hourly", &first).records.len() <= 4);
}

#[test]
fn an_event_log_that_wrapped_past_the_cursor_says_so() {
    let log = |day: u8| {
        let row = |n: u16| [day, 1, 26, (n / 3600) as u8, (n / 60 % 60) as u8, 0, 0, 1, 0];
        [10, 0, 0, 0, 0, 0, 0, 0, 0, 0].into_iter().chain((0..10_240).flat_map(row)).collect()
    };
    let mut bench = bench_with("", "Event.dat", log(1));
    let first = read(&mut bench, "event_log");
    assert_eq!(first.events.len(), 10_240);
    bench.files.insert("Event.dat".into(), log(2));
    let next = resume(&mut bench, "event_log", &first);
    assert_eq!((&*next.events[0].1.name, next.events.len()), ("archive_gap", 10_241));
}

#[test]
fn the_simulators_amounts_add_up_to_its_totals() {
    let heat = |options: &str, stream| -> Vec<f64> {
        let mut bench = Bench::open(options);
        run_on(&mut bench, options, 12);
        let records = read(&mut bench, stream).records;
        records.iter().map(|record| record.readings["sys1.Q"].1.number().unwrap()).collect()
    };
    let day: f64 = heat("depth=24 integrators=period", "hourly").iter().sum();
    let totals = heat("depth=2 stamp_marks=end", "daily");
    assert!(day > 5.0 && (totals[1] - totals[0] - day).abs() < 0.01);
}

#[test]
fn the_simulator_writes_again_only_when_a_period_closes() {
    let mut meter = simulator::<Km9>("depth=2");
    let ticks = ["01-31T22:10", "01-31T22:59:59", "01-31T23:00", "02-01T00:00"];
    let written = ticks.map(|at| meter.tick(format!("2026-{at}").parse::<DateTime>().unwrap()));
    assert_eq!(written.map(|effects| effects.len()), [5, 0, 2, 4]);
}

#[test]
fn an_unchanged_file_costs_one_small_read_even_if_it_is_refused() {
    let mut bench = simulated("");
    let monthly = bench.files.remove("Mounth.dat").unwrap();
    bench.files.extend([("Month.dat".into(), monthly), ("Day.dat".into(), vec![0; 9000])]);
    for stream in ["hourly", "daily", "monthly"] {
        let first = read(&mut bench, stream);
        assert_eq!(resume(&mut bench, stream, &first).file_reads, [1], "{stream}");
    }
}

#[test]
fn a_backfill_comes_in_batches_and_goes_on_after_any_of_them() {
    let mut bench = simulated("");
    let all = read(&mut bench, "hourly");
    assert_eq!(all.commits.len(), 6);
    let begun = Outcome { cursor: all.commits[1].clone(), ..Outcome::default() };
    assert_eq!(times(&resume(&mut restarted(bench), "hourly", &begun)), times(&all)[400..]);
}
