//! The protocols that a profile can name. `south::protocol` turns their requests into bytes.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Without `function_6`, one register is written with function 16.
    Modbus { function_6: bool },
    /// `page_code` is the parameter that selects a page.
    Mect { page_code: Option<[u8; 2]> },
    /// `master` is our own address.
    Apoelmos { master: u8 },
}

impl Protocol {
    /// Whether both are the same protocol, whatever their options.
    pub fn is_like(self, other: Self) -> bool {
        std::mem::discriminant(&self) == std::mem::discriminant(&other)
    }

    pub fn runs_on_modbus_tcp(self) -> bool {
        match self {
            Self::Modbus { .. } => true,
            Self::Mect { .. } | Self::Apoelmos { .. } => false,
        }
    }

    /// The address that the gateway itself takes on the bus, if the protocol needs one.
    pub fn master_address(self) -> Option<u8> {
        match self {
            Self::Apoelmos { master } => Some(master),
            Self::Modbus { .. } | Self::Mect { .. } => None,
        }
    }

    pub fn replies_name_their_sender(self) -> bool {
        match self {
            Self::Modbus { .. } | Self::Apoelmos { .. } => true,
            Self::Mect { .. } => false,
        }
    }
}
