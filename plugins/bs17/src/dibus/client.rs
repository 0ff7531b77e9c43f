//! The master's side of a read.

use meterd_sdk::{Job, Reply, Result, hex};

use super::frame::{Address, Packet, packet_type};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Register {
    pub index: u8,
    pub data_type: u8,
}

/// A register's bytes, or in words how the device refused it.
pub type Answer<T = Vec<u8>> = std::result::Result<T, String>;

/// Talks to one device for the length of one job.
pub struct Client<'a> {
    job: &'a Job,
    address: Address,
    responder: Option<Address>,
}

impl<'a> Client<'a> {
    pub fn new(job: &'a Job, address: Address) -> Self {
        Self { job, address, responder: None }
    }

    /// The device's own address, once it has answered.
    pub fn responder(&self) -> Option<Address> {
        self.responder
    }

    /// Fails where no answer comes. A refusal is an answer.
    pub async fn read(&mut self, register: Register) -> Result<Answer> {
        let request = Packet {
            destination: self.address,
            source: Address::MASTER,
            packet_type: packet_type::READ,
            data_type: register.data_type,
            data: &[register.index],
        };
        let reply = self.job.exchange(request.encode(), |bytes| self.find_answer(register, bytes));
        let (source, answer) = reply.await?;
        let first = *self.responder.get_or_insert(source);
        if first != source {
            return Err(format!(
                "both {first} and {source} answer the broadcast address; give each device its own \
                 in the option `address`"
            )
            .into());
        }
        Ok(answer)
    }

    /// [`Client::read`], for a value of `N` bytes.
    pub async fn read_array<const N: usize>(
        &mut self,
        register: Register,
    ) -> Result<Answer<[u8; N]>> {
        let wrong_size = |bytes: Vec<u8>| {
            format!("register {:#04X} has {} bytes, not {N}", register.index, bytes.len())
        };
        Ok(self.read(register).await?.and_then(|bytes| bytes.try_into().map_err(wrong_size)))
    }

    fn find_answer(&self, register: Register, bytes: &[u8]) -> Reply<(Address, Answer)> {
        let mut verdict = Reply::More;
        for found in Packet::find_all(bytes) {
            let Packet { destination, source, packet_type, data_type, data } = found.packet;
            if destination != Address::MASTER || !self.address.reaches(source) {
                continue;
            }
            match (packet_type, data) {
                _ if !found.data_is_sound => {
                    verdict = Reply::Retry("the reply's data fail their checksum".into());
                }
                (packet_type::REPLY, &[index, ref value @ ..])
                    if register == (Register { index, data_type }) =>
                {
                    return Reply::Whole((source, Ok(value.to_vec())));
                }
                (packet_type::ERROR, _) => {
                    let (index, details) = (register.index, hex::encode(data));
                    let refusal = format!("the device refused register {index:#04X} [{details}]");
                    return Reply::Whole((source, Err(refusal)));
                }
                _ => {}
            }
        }
        verdict
    }
}
