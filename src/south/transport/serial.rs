//! Opening serial ports, with errors that say what to check.

use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use futures_util::future::BoxFuture;
use tokio::task::spawn_blocking;
use tokio_serial::{ClearBuffer, ErrorKind, SerialPort, SerialPortBuilderExt, SerialStream, StopBits};

use super::{Stream, output_queue};
use crate::config::{LineSettings, Parity};

impl Stream for SerialStream {
    /// Closing a port waits for its driver, which would first send what it still holds.
    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        let closing = spawn_blocking(move || {
            if self.has_undelivered_bytes() {
                let _ = self.clear(ClearBuffer::Output);
            }
        });
        Box::pin(async { drop(closing.await) })
    }

    fn has_undelivered_bytes(&self) -> bool {
        output_queue(self).is_ok_and(|bytes| bytes > 0)
    }
}

/// It may block.
pub fn open(path: &Path, line: LineSettings, rs485: bool) -> Result<SerialStream, String> {
    let parity = match line.parity {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let stop_bits = if line.stop_bits == 2 {
        StopBits::Two
    } else {
        StopBits::One
    };
    let builder = tokio_serial::new(path.to_string_lossy(), line.baud)
        .parity(parity)
        .stop_bits(stop_bits);
    let port = builder.open_native_async().map_err(|error| match error.kind() {
        _ if !path.exists() => "there is no such port; is the adapter plugged in?".to_owned(),
        ErrorKind::NoDevice => "it is in use; another tagwire or another program holds the port".to_owned(),
        ErrorKind::Io(io::ErrorKind::PermissionDenied) => {
            "permission denied; the user needs the group dialout, and a service a DeviceAllow line".to_owned()
        }
        _ => error.to_string(),
    })?;
    if rs485 {
        let advice = "an adapter that switches direction by itself needs no rs485 = true";
        enable_rs485(&port).map_err(|error| format!("its driver has no RS-485 mode ({error}); {advice}"))?;
    }
    Ok(port)
}

/// Has the driver raise RTS while it sends. Delays and polarity that the board has set are kept.
#[allow(unsafe_code)]
fn enable_rs485(port: &SerialStream) -> nix::Result<()> {
    /// The kernel's `struct serial_rs485`: the flags, two delays, and padding.
    type Settings = [u32; 8];
    const ENABLED: u32 = 1;
    const RTS_ON_SEND: u32 = 1 << 1;
    const RTS_AFTER_SEND: u32 = 1 << 2;
    nix::ioctl_read_bad!(get, nix::libc::TIOCGRS485, Settings);
    nix::ioctl_readwrite_bad!(set, nix::libc::TIOCSRS485, Settings);

    let mut settings = Settings::default();
    // SAFETY: the descriptor is open, and `settings` has the size and alignment of the kernel's structure.
    unsafe { get(port.as_raw_fd(), &mut settings) }?;
    settings[0] |= if settings[0] & RTS_AFTER_SEND == 0 {
        ENABLED | RTS_ON_SEND
    } else {
        ENABLED
    };
    // SAFETY: as above.
    unsafe { set(port.as_raw_fd(), &mut settings) }.map(drop)
}
