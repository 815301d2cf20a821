//! Puts a deviation into a running stack, or takes it out.

use std::rc::Rc;

use super::agreement;
use super::transport::DeviantTransport;
use super::usim::DeviantUsim;
use crate::lab::Lab;
use crate::stack::{Machine, SocketDriver, UserAgent};
use crate::trace::Deviation;

/// Makes a user agent deviate from now on, in place of any earlier deviation. With `None` it conforms again.
pub fn inject(driver: &SocketDriver<UserAgent>, lab: &Lab, deviation: Option<Deviation>) {
    inject_into_transport(driver, deviation);
    driver.act(|agent| {
        let Some(credentials) = &mut agent.ua.profile.credentials else { return };
        credentials.needs_ipsec = lab.signalling.ipsec && deviation != Some(Deviation::TakesNoServer);
        credentials.usim_wrapper = match deviation {
            Some(deviation) => Some(Rc::new(DeviantUsim::new(deviation))),
            None => None,
        };
    });
}

/// Injects a deviation into the transport layer and the security agreement alone, which a proxy has too.
pub fn inject_into_transport<M: Machine + 'static>(driver: &SocketDriver<M>, deviation: Option<Deviation>) {
    driver.with_transport_layer(|layer| {
        layer.hooks = match deviation {
            Some(deviation) => Some(Box::new(DeviantTransport::new(deviation))),
            None => None,
        };
        if let Some(agreement) = &mut layer.agreement {
            agreement.edit_ports = deviation.and_then(agreement::port_edit);
        }
    });
}
