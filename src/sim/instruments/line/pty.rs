//! A pty that behaves enough like a serial adapter.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{ControlFlags, SetArg, cfmakeraw, tcgetattr, tcsetattr};

/// The slave side and its link. Holding it open keeps the master side from hanging up between users.
pub struct Pty {
    slave: File,
    link: PathBuf,
}

impl Pty {
    pub fn open(link: &Path) -> io::Result<(Self, PtyMaster)> {
        // A child process that inherited the master side would keep the port from ever being unplugged.
        let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)?;
        grantpt(&master)?;
        unlockpt(&master)?;
        let name = ptsname_r(&master)?;
        let slave = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(OFlag::O_NOCTTY.bits())
            .open(&name)?;
        let mut settings = tcgetattr(&slave)?;
        cfmakeraw(&mut settings);
        tcsetattr(&slave, SetArg::TCSANOW, &settings)?;
        symlink(name, link)?;
        let pty = Self {
            slave,
            link: link.to_owned(),
        };
        pty.forget_speed()?;
        Ok((pty, master))
    }

    /// Ends exclusive mode, which a killed user would leave on. A living user still holds its `flock`.
    #[allow(unsafe_code)]
    pub fn share(&self) {
        // SAFETY: TIOCNXCL takes no argument, and the descriptor is open.
        unsafe { nix::libc::ioctl(self.slave.as_raw_fd(), nix::libc::TIOCNXCL) };
    }

    /// Sets a speed that nobody uses. A pty drops the parity bit, and the C library fails a change of settings of
    /// which nothing took effect, so the next user could not otherwise ask for the same settings again.
    pub fn forget_speed(&self) -> io::Result<()> {
        let mut settings = tcgetattr(&self.slave)?;
        // Not `cfsetspeed`, whose versioned symbol some linkers (mold 1.10) resolve wrongly.
        settings.control_flags.remove(ControlFlags::CBAUD);
        settings
            .control_flags
            .insert(ControlFlags::from_bits_retain(nix::libc::B50));
        Ok(tcsetattr(&self.slave, SetArg::TCSANOW, &settings)?)
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.link);
    }
}
