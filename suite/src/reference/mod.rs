//! The built-in targets, with named faults. They use nothing of the rules or the cases.

pub mod ims;

/// Declares the faults of one reference target: a variant, its name and what it does.
macro_rules! faults {
    ($($variant:ident $name:literal $effect:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Fault {
            $(#[doc = $effect] $variant,)*
        }

        impl Fault {
            /// Each fault with its name and its effect.
            pub const ALL: &[(Self, &str, &str)] = &[$((Self::$variant, $name, $effect),)*];

            pub fn named(name: &str) -> Option<Self> {
                Self::ALL.iter().find(|(_, known, _)| known.eq_ignore_ascii_case(name)).map(|(fault, ..)| *fault)
            }
        }
    };
}
use faults;
