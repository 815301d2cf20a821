//! Authentication and IPsec: digest, AKA, the security agreement and ESP. Nothing here has a socket.

mod agreement;
mod authenticator;
pub mod digest;
mod esp;
mod hss;
mod usim;

pub use agreement::{Admission, Sa, SaSet, SecAgree, SecAgreeRole, Secured, SetId};
pub use authenticator::{AuthResult, Authenticator, key_parameters};
pub use esp::{Associations, Ends, Side};
pub use hss::{Hss, SimulatedHss, draw_rand};
pub use usim::{Usim, UsimResult, UsimWrapper};
