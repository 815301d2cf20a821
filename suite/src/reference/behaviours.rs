//! The tables of faults and habits.

/// Pieces of a reference target's lab file, each with its replacement.
pub(super) type LabChanges = &'static [(&'static str, &'static str)];

/// Declares the faults or the habits of one reference target: a variant, its name and what it does.
macro_rules! behaviours {
    ($kind:ident: $($variant:ident $name:literal $effect:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind {
            $(#[doc = $effect] $variant,)*
        }

        impl $kind {
            /// Each with its name and its effect.
            pub const ALL: &[(Self, &str, &str)] = &[$((Self::$variant, $name, $effect),)*];

            pub fn named(name: &str) -> Option<Self> {
                Self::ALL.iter().find(|(_, known, _)| known.eq_ignore_ascii_case(name)).map(|(found, ..)| *found)
            }
        }
    };
}
pub(super) use behaviours;
