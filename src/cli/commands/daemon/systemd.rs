//! Tells systemd how the daemon is doing, by the protocol of sd_notify(3).

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use tracing::warn;

/// Does nothing unless systemd started the process. Never blocks.
pub fn notify(state: &'static str) {
    if let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())
        && let Err(error) = send(&name, format!("{state}\n"))
    {
        warn!(error = error.to_string(), "cannot notify systemd");
    }
}

fn send(name: &OsStr, message: String) -> io::Result<()> {
    let (socket, address) = (UnixDatagram::unbound()?, address(name)?);
    socket.set_nonblocking(true)?;
    match socket.send_to_addr(message.as_bytes(), &address) {
        // A busy systemd still needs the message, so a thread waits for room.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            socket.set_nonblocking(false)?;
            let send = move || socket.send_to_addr(message.as_bytes(), &address);
            std::thread::Builder::new().spawn(send).map(drop)
        }
        sent => sent.map(drop),
    }
}

/// A name that starts with `@` is abstract.
fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
