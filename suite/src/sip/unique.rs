//! Identifiers that no other message has.

/// A fresh tag, branch, nonce or Call-ID.
pub fn unique() -> String {
    format!("{:016x}", fastrand::u64(..))
}
