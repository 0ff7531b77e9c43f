//! The driver of the `skeleton` family. README.md has its protocol.

mod simulator;

use meterd_sdk::{
    Driver, Example, Family, Job, LineSettings, Measure, OptionKind, OptionSpec, Options, Reply,
    Result, Simulator, Status, Stream, StreamKind, Value,
};

const REQUEST_START: u8 = 0xA5;
const REPLY_START: u8 = 0x5A;
const SENSOR_BROKEN: u8 = 1;

/// The sum of a frame's bytes, its last one included, is 0.
fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

fn frame(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[sum(bytes).wrapping_neg()]].concat()
}

/// One device in the config.
struct Meter {
    address: u8,
}

impl Meter {
    /// `bytes` is all that has come since the request. Noise may come first, so each place is tried.
    fn find_reply(&self, bytes: &[u8]) -> Reply<(i16, u8)> {
        for frame in bytes.windows(6) {
            if let &[REPLY_START, address, high, low, flags, _] = frame
                && address == self.address
                && sum(frame) == 0
            {
                return Reply::Whole((i16::from_be_bytes([high, low]), flags));
            }
        }
        Reply::More
    }
}

impl Driver for Meter {
    fn describe() -> Family {
        let addresses = OptionKind::Integer { min: 1, max: 250 };
        Family {
            name: "skeleton".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            summary: "A fictional thermometer".into(),
            line: LineSettings::at(9600),
            streams: vec![Stream::new("live", StreamKind::Live, "the temperature")],
            options: vec![OptionSpec::new("address", addresses, "its address on the line").or("1")],
            example: Some(Example { device: "skeleton1".into(), options: String::new() }),
            ..Family::default()
        }
    }

    fn open(options: &Options) -> Result<Self> {
        Ok(Self { address: options.integer("address").ok_or("no address")? })
    }

    async fn read(&self, job: &Job, _stream: &str) -> Result<()> {
        // The host sends the request, times the reply, and asks again if need be.
        let request = frame(&[REQUEST_START, self.address]);
        let (tenths, flags) = job.exchange(request, |bytes| self.find_reply(bytes)).await?;

        // A broken sensor reads 0, which must not look like a temperature.
        let (value, status) = match flags & SENSOR_BROKEN {
            0 => (Value::from(f64::from(tenths) / 10.0), Status::GOOD),
            _ => (Value::Null, Status::SENSOR_FAULT),
        };
        let mut record = job.record();
        record.put("temperature", Measure::instant("temperature", "degC"), value, status);
        record.emit();
        Ok(())
    }

    fn simulator(options: &Options) -> Result<Box<dyn Simulator>> {
        Ok(Box::new(simulator::Thermometer::new(Self::open(options)?.address)))
    }
}

meterd_sdk::export!(Meter);

#[cfg(test)]
mod tests {
    use meterd_sdk::testing::{Bench, Script};

    use super::Meter;

    #[test]
    fn a_broken_sensor_gives_no_value() {
        let mut meter = Script::default().on("A5 01 5A", "5A 01 00 00 01 A4");
        let outcome = Bench::<Meter>::open("address=1").read(&mut meter, "live");
        assert_eq!(outcome.records[0].show("temperature"), "null degC [sensor_fault]");
    }
}
