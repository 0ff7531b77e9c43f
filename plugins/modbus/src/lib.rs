//! Any Modbus meter, read by a profile of its registers. README.md is the profile reference.

mod meter;
mod plan;
mod point;
mod profile;
mod simulator;

use meterd_sdk::modbus::{Client, Framing};
use meterd_sdk::{
    Driver, Example, Family, Job, OptionKind, OptionSpec, Options, Result, Simulator, Stream,
    StreamKind,
};

use crate::meter::Meter;

/// One device of the family.
pub struct Modbus(Meter);

impl Driver for Modbus {
    fn describe() -> Family {
        let profiles = profile::shipped_names();
        Family {
            name: "modbus".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "Any Modbus meter, from a register profile".into(),
            streams: vec![Stream::new("live", StreamKind::Live, "every point of the profile")],
            options: vec![
                OptionSpec::new(
                    "address",
                    OptionKind::Integer { min: 0, max: 255 },
                    "the meter's Modbus address, or its unit id over TCP",
                )
                .or("1"),
                OptionSpec::new(
                    "framing",
                    OptionKind::choice(&["rtu", "ascii", "tcp"]),
                    "tcp is Modbus TCP; a transparent converter or modem carries rtu or ascii",
                )
                .or("rtu"),
                OptionSpec::new(
                    "profile",
                    OptionKind::File,
                    &format!("the register map: a TOML or CSV file, or one of {profiles}"),
                )
                .required(),
            ],
            example: Some(Example { device: "power1".into(), options: "profile=sdm120".into() }),
            ..Family::default()
        }
    }

    fn open(options: &Options) -> Result<Self> {
        let (address, framing) = addressing(options);
        Ok(Self(Meter::new(Client::new(address, framing), profile::load(options)?)))
    }

    /// Modbus has no request that every meter answers, so this tells only what the profile says.
    async fn identify(&self, job: &Job) -> Result<()> {
        job.info("model", self.0.model());
        Ok(())
    }

    async fn read(&self, job: &Job, _stream: &str) -> Result<()> {
        self.0.poll(job).await
    }

    fn simulator(options: &Options) -> Result<Box<dyn Simulator>> {
        let (address, framing) = addressing(options);
        Ok(Box::new(simulator::Player::new(address, framing, profile::load(options)?)))
    }
}

fn addressing(options: &Options) -> (u8, Framing) {
    let framing = options.text("framing").and_then(Framing::named);
    (options.integer("address").unwrap_or(1), framing.unwrap_or(Framing::Rtu))
}

meterd_sdk::export!(Modbus, meterd_modbus_entry);
