//! One port of the handset towards one P-CSCF, and the registration on it.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::roles::Endpoint;
use crate::sip::Message;

pub struct Flow {
    pub endpoint: Rc<Endpoint>,
    pub pcscf: SocketAddr,
    pub is_emergency: bool,
    pub call_id: String,
    pub sequence: Cell<u32>,
    /// The 200, and when it came.
    pub granted: RefCell<Option<(Arc<Message>, Instant)>>,
}

impl Flow {
    pub fn ok(&self) -> Option<Arc<Message>> {
        self.granted.borrow().as_ref().map(|(ok, _)| ok.clone())
    }

    pub fn default_identity(&self) -> Option<String> {
        Some(self.ok()?.address("P-Associated-URI")?.uri.to_owned())
    }

    pub fn gruu(&self) -> Option<String> {
        Some(self.ok()?.address("Contact")?.params.value("pub-gruu")?.to_owned())
    }

    /// When this fraction of the registration's lifetime will have passed.
    pub fn time_at(&self, part: f64) -> Option<Instant> {
        let (ok, since) = self.granted.borrow().clone()?;
        Some(since + Duration::from_secs(ok.expiry(ok.address("Contact")?)?.into()).mul_f64(part))
    }

    pub fn address_uri(&self) -> String {
        format!(
            "sip:{}{}{}",
            self.endpoint.address,
            self.endpoint.transport_param(),
            if self.is_emergency { ";sos" } else { "" }
        )
    }
}
