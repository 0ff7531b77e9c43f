//! What the meter says of itself.

use encoding_rs::WINDOWS_1251;
use meterd_sdk::modbus::Failure;
use meterd_sdk::{Job, Result, hex};

use crate::Vkt9;
use crate::registers::{Registers, SERIAL};

pub const REPORT_ID: u8 = 0x11;
pub const MODEL: &[u8; 4] = b"VKT9";

pub const FIRST_TEXT: u16 = 40012;
/// The passwords follow.
const LAST_TEXT: u16 = 40043;
pub const TEXT_BYTES: usize = 16;
const TEXTS: [&str; 4] = ["site", "organisation", "contract", "address"];

pub async fn read(meter: &Vkt9, job: &Job) -> Result<()> {
    let identity = meter.client.call_counted(job, &[REPORT_ID]).await?;
    let Some(versions) = identity.strip_prefix(MODEL).and_then(<[u8]>::first_chunk::<4>) else {
        return Err(format!(
            "the meter at address {} is no VKT-9: it calls itself `{}`; check `address` and `plugin`",
            meter.setup.address,
            identity.escape_ascii()
        )
        .into());
    };
    job.info("model", "VKT-9");
    job.info("modification", hex::encode(&versions[..2]));
    job.info("firmware", hex::encode(&versions[2..]));
    report_serial(job, &Registers::read(&meter.client, job, [SERIAL..=SERIAL + 1]).await?);

    match Registers::read(&meter.client, job, [FIRST_TEXT..=LAST_TEXT]).await {
        Ok(texts) => {
            for (key, bytes) in TEXTS.iter().zip(texts.bytes(FIRST_TEXT).chunks(TEXT_BYTES)) {
                job.info(key, text(bytes));
            }
        }
        // No reading depends on the texts.
        Err(refusal @ Failure::Refused { .. }) => {
            job.warn(format!("the site and contract texts are left out: {refusal}"));
        }
        Err(failure) => return Err(failure.into()),
    }
    Ok(())
}

pub fn report_serial(job: &Job, registers: &Registers) {
    if let Some(serial) = registers.serial() {
        job.info("serial", serial.to_string());
    }
}

fn text(bytes: &[u8]) -> String {
    let used = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
    WINDOWS_1251.decode_without_bom_handling(used).0.trim().to_owned()
}
