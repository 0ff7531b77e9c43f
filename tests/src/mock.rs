//! An HTTP server whose replies a test scripts, for what no real server here can show.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::{Identity, free_port};

#[derive(Debug, Clone)]
pub struct Request {
    pub method: String,
    pub path: String,
    /// As sent, without the `?`.
    pub query: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }
}

#[derive(Debug, Clone)]
pub enum Reply {
    Http {
        status: u16,
        headers: Vec<(String, String)>,
        body: String,
    },
    /// Closes the connection without a word.
    HangUp,
    /// Says nothing until the client gives up.
    Stall,
}

impl Reply {
    pub fn new(status: u16, body: &str) -> Reply {
        Reply::Http { status, headers: Vec::new(), body: body.into() }
    }

    pub fn with_header(mut self, name: &str, value: &str) -> Reply {
        if let Reply::Http { headers, .. } = &mut self {
            headers.push((name.into(), value.into()));
        }
        self
    }
}

type Script = Box<dyn FnMut(&Request) -> Reply + Send>;

struct Shared {
    script: Mutex<Script>,
    requests: Mutex<Vec<Request>>,
    stopped: AtomicBool,
}

/// Speaks HTTP/1.1 with `Content-Length` bodies, and keeps every request.
pub struct MockHttp {
    port: u16,
    scheme: &'static str,
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

impl MockHttp {
    pub fn start(script: impl FnMut(&Request) -> Reply + Send + 'static) -> MockHttp {
        MockHttp::listen(None, Box::new(script))
    }

    pub fn start_tls(
        identity: &Identity,
        script: impl FnMut(&Request) -> Reply + Send + 'static,
    ) -> MockHttp {
        let certificate = CertificateDer::from_pem_file(&identity.cert_file).unwrap();
        let key = PrivateKeyDer::from_pem_file(&identity.key_file).unwrap();
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, which no test needs")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate], key)
            .unwrap();
        MockHttp::listen(Some(Arc::new(config)), Box::new(script))
    }

    fn listen(tls: Option<Arc<ServerConfig>>, script: Script) -> MockHttp {
        let port = free_port();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        let shared = Arc::new(Shared {
            script: Mutex::new(script),
            requests: Mutex::default(),
            stopped: false.into(),
        });
        let served = shared.clone();
        let acceptor = thread::spawn(move || {
            for socket in
                listener.incoming().flatten().take_while(|_| !served.stopped.load(Ordering::SeqCst))
            {
                let (tls, shared) = (tls.clone(), served.clone());
                thread::spawn(move || match tls {
                    Some(tls) => serve(
                        StreamOwned::new(ServerConnection::new(tls).unwrap(), socket),
                        &shared,
                    ),
                    None => serve(socket, &shared),
                });
            }
        });
        MockHttp { port, scheme, shared, acceptor: Some(acceptor) }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        format!("{}://127.0.0.1:{}", self.scheme, self.port)
    }

    /// Answers with another script from now on.
    pub fn set_script(&self, script: impl FnMut(&Request) -> Reply + Send + 'static) {
        *self.shared.script.lock().unwrap() = Box::new(script);
    }

    /// The requests that the script has seen, in order.
    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }
}

impl Drop for MockHttp {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        // A last connection wakes the thread that accepts them.
        if TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).is_ok() {
            self.acceptor.take().map(JoinHandle::join);
        }
    }
}

fn serve(stream: impl Read + Write, shared: &Shared) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    while let Some(request) =
        read_request(&mut stream).filter(|_| !shared.stopped.load(Ordering::SeqCst))
    {
        let reply = shared.script.lock().unwrap()(&request);
        shared.requests.lock().unwrap().push(request);
        match reply {
            Reply::HangUp => break,
            Reply::Stall => drop(io::copy(&mut stream, &mut io::sink())?),
            Reply::Http { status, headers, body } => {
                let headers: String =
                    headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
                let text = format!(
                    "HTTP/1.1 {status} Mock\r\n{headers}Content-Length: {}\r\n\r\n{body}",
                    body.len()
                );
                stream.get_mut().write_all(text.as_bytes())?;
                stream.get_mut().flush()?;
            }
        }
    }
    Ok(())
}

fn read_request(stream: &mut impl BufRead) -> Option<Request> {
    let mut head = stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = head.next()?;
    let mut words = first.split(' ');
    let (method, target) = (words.next()?, words.next()?);
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let headers = head
        .filter_map(|line| {
            line.split_once(':').map(|(name, value)| (name.into(), value.trim().into()))
        })
        .collect();
    let mut request = Request {
        method: method.into(),
        path: path.into(),
        query: query.into(),
        headers,
        body: Vec::new(),
    };
    request.body.resize(request.header("content-length").unwrap_or("0").parse().ok()?, 0);
    stream.read_exact(&mut request.body).ok()?;
    Some(request)
}
