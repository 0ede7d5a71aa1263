//! Finds two devices that would answer at the same address.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};

use crate::model::Protocol;
use crate::profile::Profile;

#[derive(Default)]
pub struct AddressMap<'a>(HashMap<BusAddress<'a>, Owner<'a>>);

/// Each protocol on a bus has addresses of its own.
#[derive(PartialEq, Eq, Hash)]
struct BusAddress<'a> {
    bus: &'a str,
    protocol: Discriminant<Protocol>,
    address: u8,
}

#[derive(Clone, Copy)]
enum Owner<'a> {
    Device(&'a str),
    ModuleOf(&'a str),
    /// The gateway itself.
    Master,
}

impl<'a> AddressMap<'a> {
    /// Records all addresses that a device needs. The error names the first that is already taken.
    pub fn claim(&mut self, bus: &'a str, device: &'a str, profile: &Profile, address: u8) -> Result<(), String> {
        let protocol = discriminant(&profile.protocol);
        let master = profile.protocol.master_address().map(|master| (master, Owner::Master));
        let modules = (1..=profile.module_addresses).map(|module| (address + module, Owner::ModuleOf(device)));
        for (address, owner) in master
            .into_iter()
            .chain([(address, Owner::Device(device))])
            .chain(modules)
        {
            match (self.0.insert(BusAddress { bus, protocol, address }, owner), owner) {
                (None, _) | (Some(Owner::Master), Owner::Master) => {}
                (Some(first), second) => {
                    let [first, second] = [first, second].map(Owner::describe);
                    return Err(format!(
                        "address {address} on bus {bus} is taken by both {first} and {second}; change one"
                    ));
                }
            }
        }
        Ok(())
    }
}

impl Owner<'_> {
    fn describe(self) -> String {
        match self {
            Self::Device(id) => format!("device {id}"),
            Self::ModuleOf(id) => format!("a module slot of device {id}"),
            Self::Master => "the gateway (options.master_address)".to_owned(),
        }
    }
}
