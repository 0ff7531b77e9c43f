//! Loopback ports that no two tests share, even in different processes.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Mutex;

use socket2::{Domain, Socket, Type};

// Below the range that Linux takes outgoing connections' ports from.
const FIRST: u32 = 12_000;
const COUNT: u32 = 20_000;

/// Holding a UDP port claims the TCP port of the same number, and leaves it free to listen on.
static CLAIMS: Mutex<Vec<UdpSocket>> = Mutex::new(Vec::new());

/// A TCP port on 127.0.0.1 that nothing listens on. It stays the caller's until the process ends.
pub fn free_port() -> u16 {
    let mut claims = CLAIMS.lock().unwrap();
    let start = std::process::id() % COUNT * 101 + claims.len() as u32;
    for step in 0..COUNT {
        let port = (FIRST + (start + step) % COUNT) as u16;
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        if let Ok(claim) = UdpSocket::bind(address)
            && can_bind(address)
        {
            claims.push(claim);
            return port;
        }
    }
    panic!("no loopback port is free");
}

/// Does not listen: a child that another thread is just starting would keep the listener for a moment.
fn can_bind(address: SocketAddr) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&address.into()).is_ok()
}
