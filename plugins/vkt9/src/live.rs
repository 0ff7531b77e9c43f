//! The stream `live`.

use meterd_sdk::{Job, Result, Status};

use crate::maps::live::{COMMON, DIAGNOSTICS, HEAT_SYSTEM};
use crate::registers::{CLOCK, Registers, SERIAL, possible};
use crate::table::{Field, Sensor, Source, Wiring};
use crate::{Vkt9, identity};

const AIR_SOURCE: u16 = 40332;
const COLD_TEMPERATURE_SOURCE: u16 = 40341;
const COLD_PRESSURE_SOURCE: u16 = 40342;

/// The diagnostic codes of one kind of sensor, a register for each sensor.
struct Diagnoses {
    first: u16,
    sensors: u16,
    codes: &'static [(u8, Status)],
}

const FLOW: Diagnoses = Diagnoses {
    first: 30421,
    sensors: 9,
    codes: &[(3, Status::SENSOR_FAULT), (4, Status::NOT_CONNECTED), (5, Status::SENSOR_FAULT)],
};
const TEMPERATURE: Diagnoses = Diagnoses {
    first: 30462,
    sensors: 8,
    codes: &[
        (1, Status(Status::SENSOR_FAULT.0 | Status::UNDER_RANGE.0)),
        (2, Status(Status::SENSOR_FAULT.0 | Status::OVER_RANGE.0)),
        (3, Status::SENSOR_FAULT),
        (4, Status::NOT_CONNECTED),
        (5, Status::SENSOR_FAULT),
    ],
};
const PRESSURE: Diagnoses = Diagnoses {
    first: 30488,
    sensors: 6,
    codes: &[
        (1, Status::UNDER_RANGE),
        (2, Status::OVER_RANGE),
        (4, Status::NOT_CONNECTED),
        (5, Status::SENSOR_FAULT),
    ],
};

impl Diagnoses {
    /// None if there is no such sensor.
    fn status(&self, registers: &Registers, sensor: u16) -> Option<Status> {
        let code = registers.byte(self.first + sensor).filter(|_| sensor < self.sensors)?;
        let known = self.codes.iter().find(|(known, _)| *known == code);
        Some(known.map_or(Status::SUSPECT.when(code != 0), |(_, status)| *status))
    }
}

fn sensor_status(registers: &Registers, field: &Field, first_pipe: u16) -> Status {
    let own = |kind: &Diagnoses, first| kind.status(registers, first + field.index);
    let chosen = |kind: &Diagnoses, source| kind.status(registers, registers.byte(source)?.into());
    let status = field.row.sensor.and_then(|sensor| match sensor {
        Sensor::Flow => own(&FLOW, first_pipe),
        Sensor::AuxFlow => own(&FLOW, 6),
        Sensor::Temperature => own(&TEMPERATURE, first_pipe),
        Sensor::Pressure => own(&PRESSURE, first_pipe),
        Sensor::Air => chosen(&TEMPERATURE, AIR_SOURCE).or(Some(Status::NOT_CONNECTED)),
        // With no sensor, cold water has a contract value.
        Sensor::ColdTemperature => chosen(&TEMPERATURE, COLD_TEMPERATURE_SOURCE),
        Sensor::ColdPressure => chosen(&PRESSURE, COLD_PRESSURE_SOURCE),
    });
    status.unwrap_or(Status::GOOD)
}

pub async fn read(meter: &Vkt9, job: &Job) -> Result<()> {
    let setup = &meter.setup;
    // A request costs the line as much as 12 registers, so longer unused runs are skipped.
    let mut ranges = vec![30042..=30058, 30075..=30102];
    ranges.extend(setup.heat_systems.iter().map(|system| system.live..=system.live + 107));
    ranges.extend(if setup.diagnostics {
        [30367..=30474, 30475..=30542]
    } else {
        [30421..=30429, 30462..=30514]
    });
    // The clock comes last, so that the poll's own length does not count as drift.
    ranges.extend([AIR_SOURCE..=COLD_PRESSURE_SOURCE, SERIAL..=CLOCK + 5]);
    let registers = Registers::read(&meter.client, job, ranges).await?;
    identity::report_serial(job, &registers);

    let mut record = job.record();
    let clock = registers.clock();
    match possible(clock) {
        Some(time) => record = record.meter_time(time),
        None => job.warn(format!("the meter's clock shows the impossible time {clock}: set it")),
    }
    let wiring = Wiring::new(job, &setup.heat_systems, &registers);
    let mut put = |prefix, rows, base, first_pipe| {
        let values = Source::Registers(&registers, base).values(rows);
        let status = |field: &Field, _: &str| sensor_status(&registers, field, first_pipe);
        wiring.put(&mut record, prefix, values, status);
    };
    put("", COMMON, 0, 0);
    for system in &setup.heat_systems {
        put(system.prefix, HEAT_SYSTEM, system.live, system.first_pipe);
    }
    if setup.diagnostics {
        put("", DIAGNOSTICS, 0, 0);
    }
    record.emit();
    Ok(())
}
