use std::cell::Cell;
use std::fmt;

use super::{EXCEPTION_BIT, Framing, exception};
use crate::{Error, Job, Reply, SendFlags};

/// One of a meter's four tables, as the function that reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Table {
    Coil = 1,
    Discrete = 2,
    Holding = 3,
    Input = 4,
}

/// Why a request brought no data.
#[derive(Clone, Debug, PartialEq)]
pub enum Failure {
    /// The meter answered with an exception.
    Refused {
        function: u8,
        code: u8,
    },
    NoReply(Error),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (function, code) = match self {
            Self::Refused { function, code } => (function, *code),
            Self::NoReply(error) => return error.fmt(f),
        };
        let meaning = match code {
            exception::ILLEGAL_FUNCTION => " (no such function)",
            exception::ILLEGAL_ADDRESS => " (no such register)",
            exception::ILLEGAL_VALUE => " (a value in the request is not allowed)",
            exception::DEVICE_FAILURE => " (the meter has failed)",
            exception::ACKNOWLEDGE | exception::BUSY => " (busy)",
            exception::GATEWAY_PATH => " (the gateway has no path to the meter)",
            exception::GATEWAY_TARGET => " (the meter behind the gateway is silent)",
            _ => "",
        };
        write!(f, "the meter refused function {function} with exception {code}{meaning}")
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self(failure.to_string())
    }
}

/// The master's side, for one meter.
#[derive(Debug)]
pub struct Client {
    address: u8,
    framing: Framing,
    transaction: Cell<u16>,
}

impl Client {
    pub fn new(address: u8, framing: Framing) -> Self {
        // Devices that share a connection count from different places.
        static CLIENTS: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(0);
        let first = CLIENTS.fetch_add(0x9E37, std::sync::atomic::Ordering::Relaxed);
        Self { address, framing, transaction: Cell::new(first) }
    }

    /// Sends a PDU and returns the reply's, function code included.
    ///
    /// `is_whole` gets candidates that begin with the right function code, and says whether one has
    /// the length and the look of this request's reply. Exceptions are handled here; the two that
    /// mean "busy" are retried.
    pub async fn call(
        &self,
        job: &Job,
        pdu: &[u8],
        is_whole: impl Fn(&[u8]) -> bool,
    ) -> Result<Vec<u8>, Failure> {
        let numbered = self.framing == Framing::Tcp;
        self.transaction.set(self.transaction.get().wrapping_add(1));
        let transaction = if numbered { self.transaction.get() } else { 0 };
        let request = self.framing.encode(transaction, self.address, pdu);
        let function = pdu.first().copied().unwrap_or_default();
        let flags = SendFlags { numbered, keep_echo: numbered };
        let parse = |bytes: &[u8]| self.parse(bytes, transaction, function, &is_whole);
        job.exchange_with(flags, request, parse).await.map_err(Failure::NoReply)?
    }

    fn parse(
        &self,
        bytes: &[u8],
        transaction: u16,
        function: u8,
        is_whole: impl Fn(&[u8]) -> bool,
    ) -> Reply<Result<Vec<u8>, Failure>> {
        let is_answer = |pdu: &[u8]| pdu.first() == Some(&function) && is_whole(pdu);
        let is_refusal = |pdu: &[u8]| matches!(pdu, [code, _] if *code == function | EXCEPTION_BIT);
        let found = self.framing.find(bytes, Some(self.address), |id, address, pdu: &[u8]| {
            id == transaction && address == self.address && (is_answer(pdu) || is_refusal(pdu))
        });
        match found {
            Some((frame, _)) if is_refusal(&frame.pdu) => {
                let code = frame.pdu[1];
                let failure = Failure::Refused { function, code };
                match code {
                    exception::ACKNOWLEDGE | exception::BUSY => Reply::Retry(failure.to_string()),
                    _ => Reply::Whole(Err(failure)),
                }
            }
            Some((frame, _)) => Reply::Whole(Ok(frame.pdu)),
            None if self.is_damaged(bytes, is_answer) => {
                Reply::Retry("the reply has a bad checksum".into())
            }
            None => Reply::More,
        }
    }

    /// An RTU reply of the right look that cannot grow any more need not wait for the timeout.
    fn is_damaged(&self, bytes: &[u8], is_answer: impl Fn(&[u8]) -> bool) -> bool {
        let fits = |checksum_bytes| {
            bytes.get(1..bytes.len().saturating_sub(checksum_bytes)).is_some_and(&is_answer)
        };
        self.framing == Framing::Rtu && bytes.first() == Some(&self.address) && fits(2) && !fits(1)
    }

    /// Sends a PDU whose reply is a byte count and that many bytes, and returns those.
    pub async fn call_counted(&self, job: &Job, pdu: &[u8]) -> Result<Vec<u8>, Failure> {
        let counted =
            |pdu: &[u8]| matches!(pdu, [_, count, data @ ..] if data.len() == usize::from(*count));
        Ok(self.call(job, pdu, counted).await?.split_off(2))
    }

    /// Reads `count` registers or bits from a wire address, and returns the reply's data as it is:
    /// two bytes a register, high first, or eight bits a byte, lowest first.
    pub async fn read(
        &self,
        job: &Job,
        table: Table,
        first: u16,
        count: u16,
    ) -> Result<Vec<u8>, Failure> {
        let length = match table {
            Table::Coil | Table::Discrete => usize::from(count).div_ceil(8),
            Table::Holding | Table::Input => usize::from(count) * 2,
        };
        let ([first_high, first_low], [count_high, count_low]) =
            (first.to_be_bytes(), count.to_be_bytes());
        let request = [table as u8, first_high, first_low, count_high, count_low];
        let fits = |pdu: &[u8]| pdu.len() == length + 2 && usize::from(pdu[1]) == length;
        let mut reply = self.call(job, &request, fits).await?;
        reply.drain(..2);
        Ok(reply)
    }

    /// Reads exactly `count` holding or input registers.
    pub async fn read_registers(
        &self,
        job: &Job,
        table: Table,
        first: u16,
        count: u16,
    ) -> Result<Vec<u16>, Failure> {
        let data = self.read(job, table, first, count).await?;
        Ok(data.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hex;

    fn parsed(framing: Framing, text: &str) -> Reply<Result<Vec<u8>, Failure>> {
        let transaction = if framing == Framing::Tcp { 7 } else { 0 };
        let bytes = hex::decode(text).unwrap();
        Client::new(1, framing).parse(&bytes, transaction, 4, |pdu| pdu.len() == 4)
    }

    #[test]
    fn tells_whole_short_damaged_and_foreign_replies_apart() {
        let whole = Reply::Whole(Ok(vec![4, 2, 0xFF, 0xFF]));
        assert_eq!(parsed(Framing::Rtu, "00 01 04 02 FF FF B8 80"), whole);
        assert_eq!(parsed(Framing::Rtu, "01 04 02 FF FF B8"), Reply::More);
        assert!(matches!(parsed(Framing::Rtu, "01 04 02 FF FE B8 80"), Reply::Retry(_)));
        assert_eq!(parsed(Framing::Tcp, "0006 0000 0005 01 04 02 FFFF"), Reply::More);
        assert_eq!(parsed(Framing::Tcp, "0007 0000 0005 01 04 02 FFFF"), whole);
    }

    #[test]
    fn retries_only_the_exceptions_that_mean_busy() {
        let refused = Failure::Refused { function: 4, code: 2 };
        assert_eq!(parsed(Framing::Rtu, "01 84 02 C2 C1"), Reply::Whole(Err(refused)));
        assert!(matches!(parsed(Framing::Tcp, "0007 0000 0003 01 84 06"), Reply::Retry(_)));
    }
}
