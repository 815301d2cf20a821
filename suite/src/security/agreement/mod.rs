//! The security agreement (TS 24.229 5.1.1.5.1, 5.2.2.2). It lies below the user agents and proxies, which know only
//! their unprotected address: it adds the fields, sets the associations up, and picks the ones for each message.

mod client;
mod dispatch;
mod server;
mod state;

pub use server::Admission;
pub use state::{Sa, SaSet, SecAgree, SecAgreeRole, Secured, SetId};
