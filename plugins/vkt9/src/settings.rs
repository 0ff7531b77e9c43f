//! The stream `settings`.

use meterd_sdk::{Job, Result, Status};

use crate::Vkt9;
use crate::maps::settings::{COMMON, HEAT_SYSTEM};
use crate::registers::{AUX_KINDS, Registers};
use crate::table::{Source, Wiring};

const SUMMER_TIME: u16 = 40010;

pub async fn read(meter: &Vkt9, job: &Job) -> Result<()> {
    let heat_systems = &meter.setup.heat_systems;
    // No range may cover the passwords, 40044 to 40051.
    let mut ranges = vec![
        AUX_KINDS,
        SUMMER_TIME..=SUMMER_TIME,
        40085..=40086,
        40103..=40192,
        40232..=40293,
        40327..=40347,
        40486..=40489,
    ];
    ranges.extend(heat_systems.iter().map(|system| system.settings..=system.settings + 48));
    let registers = Registers::read(&meter.client, job, ranges).await?;
    check_summer_time(job, registers.byte(SUMMER_TIME) != Some(0));

    let wiring = Wiring::new(job, heat_systems, &registers);
    let mut record = job.record();
    let systems = heat_systems.iter().map(|system| (system.prefix, HEAT_SYSTEM, system.settings));
    for (prefix, rows, base) in [("", COMMON, 0)].into_iter().chain(systems) {
        let values = Source::Registers(&registers, base).values(rows);
        wiring.put(&mut record, prefix, values, |_, _| Status::GOOD);
    }
    record.emit();
    Ok(())
}

fn check_summer_time(job: &Job, meter_switches: bool) {
    let disagreement = match (meter_switches, job.zone_has_summer_time()) {
        (true, false) => "the meter switches to summer time, but the device's zone does not",
        (false, true) => "the device's zone has summer time, but the meter does not switch to it",
        _ => return,
    };
    job.warn(format!(
        "{disagreement}, so archive times are an hour off for part of the year: change the \
         meter's setting, or give the device a `timezone` that matches its clock"
    ));
}
