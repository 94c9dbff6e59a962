//! A node's ed25519 identity.

use std::fmt;
use std::sync::Arc;

use crate::keys::SecretKey;
use crate::names::NodeId;

#[derive(Clone)]
pub(crate) struct Identity(pub Arc<SecretKey>);

impl Identity {
    pub fn id(&self) -> NodeId {
        NodeId(self.0.key())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id().fmt(f)
    }
}
