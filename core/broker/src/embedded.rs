//! Runs rumqttd on a loopback port that the system picks, behind a gate that holds the configured
//! port. rumqttd does not tell when its port is taken, and it stops taking any client after it has
//! turned one away twice; so the gate binds, counts connections, and turns clients away.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use bytes::BytesMut;
use rumqttc::Packet;
use rumqttd::alerts::AlertsLink;
use rumqttd::protocol::v4::V4;
use rumqttd::{ConnectionSettings, LinkType, Router, RouterConfig, Server, ServerSettings};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Runtime};
use tokio::sync::Semaphore;

use meterd_common::{LogThrottle, spawn_supervised_thread, supervision};
use meterd_config as config;

const MAX_CONNECTIONS: usize = 100;
const MAX_PACKET_SIZE: usize = 1 << 20;
const READ_SIZE: usize = 16 << 10;
/// How long a caller has to log in.
const LOGIN_MILLISECONDS: u16 = 5000;
/// A subscriber that falls further behind than these segments hold loses messages.
const SEGMENT_SIZE: usize = 1 << 20;
const SEGMENTS: usize = 16;
const START_TIME: Duration = Duration::from_secs(10);

/// Returns the address of rumqttd itself, behind the gate.
pub fn start(config: &config::Broker) -> io::Result<SocketAddr> {
    let gate = std::net::TcpListener::bind(config.listen)?;
    gate.set_nonblocking(true)?;
    let (_reservation, inner) = reserve_port()?;
    // rumqttd's own `Broker` would also link a bridge, a console and a metrics exporter.
    let router = Router::new(0, router_config()).spawn();
    let alerts = AlertsLink::new(router.clone()).map_err(io::Error::other)?;
    let mut server = Server::new(server_settings(inner, config.login.clone()), router, V4);
    let runtime = new_runtime()?;
    let serving = spawn_supervised_thread("broker", move || {
        let _ = runtime.block_on(server.start(LinkType::Remote));
        supervision::fail("broker", "its listener has ended");
    })?;
    let deadline = Instant::now() + START_TIME;
    while std::net::TcpStream::connect(inner).is_err() {
        if serving.is_finished() || Instant::now() > deadline {
            return Err(io::Error::other("it did not start"));
        }
        thread::sleep(Duration::from_millis(2));
    }
    let runtime = new_runtime()?;
    let gate = {
        let _context = runtime.enter();
        TcpListener::from_std(gate)?
    };
    let serve = async move {
        // rumqttd gives no handle on its router's thread, but the alerts end with that thread.
        let router_has_ended = async { while alerts.next().await.is_ok() {} };
        tokio::select! {
            () = admit(gate, inner) => {}
            () = router_has_ended => supervision::fail("broker", "its router has ended"),
        }
    };
    spawn_supervised_thread("broker-gate", move || runtime.block_on(serve)).map(|_| inner)
}

fn new_runtime() -> io::Result<Runtime> {
    runtime::Builder::new_current_thread().enable_all().build()
}

/// Keeps a free port from others, and lets rumqttd bind it. The socket must not listen: a child
/// process that is just starting would hold on to it, and pass for the broker.
fn reserve_port() -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
    let address = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    Ok((socket, address))
}

fn server_settings(listen: SocketAddr, login: Option<config::Login>) -> ServerSettings {
    let connections = ConnectionSettings {
        connection_timeout_ms: LOGIN_MILLISECONDS,
        max_payload_size: MAX_PACKET_SIZE,
        max_inflight_count: 100,
        auth: login.map(|login| HashMap::from([(login.username, login.password.expose().into())])),
        external_auth: None,
        dynamic_filters: false,
    };
    let name = "broker-mqtt".to_owned();
    ServerSettings { name, listen, tls: None, next_connection_delay_ms: 0, connections }
}

fn router_config() -> RouterConfig {
    RouterConfig {
        // The gate enforces the limit. The router hears of a closed connection later.
        max_connections: 10 * MAX_CONNECTIONS,
        max_outgoing_packet_count: 10_000,
        max_segment_size: SEGMENT_SIZE,
        max_segment_count: SEGMENTS,
        ..RouterConfig::default()
    }
}

async fn admit(gate: TcpListener, inner: SocketAddr) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut log = LogThrottle::default();
    loop {
        match (gate.accept().await, slots.clone().try_acquire_owned()) {
            (Ok((client, _)), Ok(slot)) => {
                tokio::spawn(async move {
                    let _ = relay(client, inner).await;
                    drop(slot);
                });
            }
            (Ok(_), Err(_)) => {
                let why = format!("turned a client away: {MAX_CONNECTIONS} are connected");
                log.warn("broker", &why);
            }
            (Err(error), _) => {
                log.warn("broker", &format!("cannot accept a client: {error}"));
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Carries one connection, until either side closes it.
async fn relay(mut client: TcpStream, inner: SocketAddr) -> io::Result<()> {
    let mut broker = TcpStream::connect(inner).await?;
    client.set_nodelay(true)?;
    broker.set_nodelay(true)?;
    let ((from_client, mut to_client), (mut from_broker, to_broker)) =
        (client.split(), broker.split());
    tokio::select! {
        result = screen(from_client, to_broker) => result,
        result = tokio::io::copy(&mut from_broker, &mut to_client) => result.map(drop),
    }
}

/// Passes a client's packets on, up to one that is not safe for rumqttd.
async fn screen(mut client: ReadHalf<'_>, mut broker: WriteHalf<'_>) -> io::Result<()> {
    let mut bytes = BytesMut::with_capacity(READ_SIZE);
    while client.read_buf(&mut bytes).await? > 0 {
        let mut whole = 0;
        loop {
            let rest = &bytes[whole..];
            let length = match rumqttc::check(rest.iter(), MAX_PACKET_SIZE) {
                Ok(header) => header.frame_length(),
                Err(rumqttc::Error::InsufficientBytes(_)) => break,
                Err(_) => return Ok(()),
            };
            let packet = Packet::read(&mut rest[..length].into(), MAX_PACKET_SIZE);
            if !packet.is_ok_and(|packet| is_safe(&packet)) {
                return Ok(());
            }
            whole += length;
        }
        broker.write_all(&bytes.split_to(whole)).await?;
        bytes.reserve(READ_SIZE);
    }
    Ok(())
}

/// rumqttd turns away a client id with one of these signs, and panics at a topic whose first
/// character is not ASCII.
fn is_safe(packet: &Packet) -> bool {
    let starts_in_ascii = |topic: &str| topic.starts_with(|first: char| first.is_ascii());
    match packet {
        Packet::Connect(connect) => {
            !connect.client_id.contains(['+', '$', '#', '/'])
                && connect.last_will.as_ref().is_none_or(|will| starts_in_ascii(&will.topic))
        }
        Packet::Publish(publish) => starts_in_ascii(&publish.topic),
        _ => true,
    }
}

#[test]
fn a_copy_of_the_reservation_neither_passes_for_the_broker_nor_blocks_it() {
    let (_copy, address) = reserve_port().unwrap();
    assert!(std::net::TcpStream::connect(address).is_err());
    std::net::TcpListener::bind(address).unwrap();
}

#[tokio::test]
async fn a_dead_router_is_a_failure_of_the_process() {
    let listen = (Ipv4Addr::LOCALHOST, 0).into();
    let inner = start(&config::Broker { listen, login: None }).unwrap();
    // Past the gate: a CONNECT, and a PUBLISH to `я`, at which the router panics.
    let mut client = TcpStream::connect(inner).await.unwrap();
    client.write_all(b"\x10\x0d\0\x04MQTT\x04\x02\x0e\x10\0\x01a").await.unwrap();
    client.read_exact(&mut [0; 4]).await.unwrap();
    // It needs a subscription to match the topic against.
    client.write_all(b"\x82\x06\0\x01\0\x01#\0\x30\x05\0\x02\xd1\x8fx").await.unwrap();
    let failure = tokio::time::timeout(Duration::from_secs(90), supervision::failure()).await;
    assert_eq!(failure.unwrap(), "broker has died: its router has ended");
}
