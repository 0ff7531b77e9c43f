//! Serving a block's packets to other programs.

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpStream};
use std::thread;

use meterd_tests::{Simulator, Wire, free_port, wait_for, wait_until};
use socket2::{Domain, Socket, Type};

use super::rig::{Site, bus, connect, read_until_dropped};

fn block(name: &str, wire: &Wire, port: u16, keys: &str) -> String {
    bus(name, wire, "")
        + &format!(
            "[device.{name}]\nplugin = 'izk'\nbus = '{name}'\nrelay = '127.0.0.1:{port}'\n{keys}\n"
        )
}

fn listener_to(port: u16) -> Site {
    Site::start(&format!(
        "[bus.feed]\ntcp = '127.0.0.1:{port}'\n[device.copy]\nplugin = 'izk'\nbus = 'feed'"
    ))
}

#[test]
fn a_second_collector_on_the_relay_reports_the_same_readings_of_an_active_and_a_passive_block() {
    let active = Simulator::start("izk --speed 60");
    let passive = Simulator::start("izk -o source=passive -o request=0134 --clock 3d --speed 60");
    let (port, wires) = (free_port(), [Wire::pty(&active), Wire::tcp(&passive)]);
    let asking = "interval = '500ms'\noptions = { request = '0134', first_channel = 10 }";
    let first = Site::start(
        &(block("active", &wires[0], port, "") + &block("passive", &wires[1], port, asking)),
    );
    let second = listener_to(port);
    let mut levels = 0;
    for channel in 0..3 {
        for (device, shift) in [("active", 0), ("passive", 10)] {
            for copy in second.wait_for_records(&format!("copy.ch{}", channel + shift), "live", 2) {
                let mut readings = copy["readings"].as_object().unwrap().clone();
                // The feed gives every packet a time.
                readings.remove("clock_offset");
                levels += usize::from(readings.contains_key("level"));
                wait_until("the same readings in the first collector", || {
                    let originals = first.records(&format!("{device}.ch{channel}"), "live");
                    originals
                        .iter()
                        .any(|original| original["readings"].as_object() == Some(&readings))
                });
            }
        }
    }
    assert!(levels > 0);
    assert!(wires[0].requests().is_empty());
    assert_eq!(wires[1].requests()[0].bytes, b":0134CB\r\n");
}

#[test]
fn a_relay_admits_only_those_in_allow_also_after_a_reload() {
    let simulator = Simulator::start("izk --speed 3");
    let (port, wire) = (free_port(), Wire::tcp(&simulator));
    let mut site = Site::start(&block("tanks", &wire, port, "allow = ['127.0.0.0/8']"));
    let mut client = BufReader::new(connect(port));
    assert!(client.skip_until(b'\n').unwrap() > 0);
    site.reload(&block("tanks", &wire, port, "allow = ['10.8.0.0/24']"));
    read_until_dropped(client.into_inner());
    assert_eq!(read_until_dropped(connect(port)), b"");
    site.wait_for_log("its address is not in `allow`");
}

#[test]
fn a_client_that_reads_nothing_is_dropped_and_holds_up_no_other() {
    const PACKETS: usize = 3000;
    let simulator = Simulator::start("izk -o source=passive -o request=0134 -o channels=30");
    let (port, wire) = (free_port(), Wire::tcp(&simulator));
    let config = block("tanks", &wire, port, "interval = '20ms'\noptions.request = '0134'");
    let gateway = meterd_tests::Gateway::new(&config);
    let mut collector = gateway.run();
    let sound = BufReader::new(connect(port));
    let slow = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    slow.set_recv_buffer_size(1024).unwrap();
    slow.connect(&SocketAddr::from(([127, 0, 0, 1], port)).into()).unwrap();
    let reader = thread::spawn(|| sound.split(b'\n').take(PACKETS).map(Result::unwrap).count());
    assert_eq!(reader.join().unwrap(), PACKETS);
    let slow = TcpStream::from(slow);
    let dropped = format!("dropped {}: it does not keep up", slow.local_addr().unwrap());
    wait_for("the slow client to be dropped", || collector.log().find(&dropped));
    assert!(collector.is_running());
}
