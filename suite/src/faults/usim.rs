//! A UE's deviations in AKA.

use std::cell::Cell;

use crate::ims::aka::{self, Challenge};
use crate::security::{Usim, UsimResult, UsimWrapper};
use crate::trace::Deviation;

/// RES as a C string would hold it.
pub(super) fn cut_at_zero(res: Vec<u8>) -> Vec<u8> {
    res.into_iter().take_while(|byte| *byte != 0).collect()
}

#[derive(Debug)]
pub(super) struct DeviantUsim {
    deviation: Deviation,
    /// `ClaimsStaleSqn` applies to one challenge only, so that the registration can then succeed.
    has_claimed_stale_sqn: Cell<bool>,
}

impl DeviantUsim {
    pub fn new(deviation: Deviation) -> Self {
        Self { deviation, has_claimed_stale_sqn: Cell::new(false) }
    }
}

impl UsimWrapper for DeviantUsim {
    fn authenticate(&self, usim: &mut Usim, challenge: &Challenge) -> Option<UsimResult> {
        use UsimResult::{Auts, BadMac, Response};

        let result = match (self.deviation, usim.examine(challenge)) {
            (Deviation::IgnoresMac, BadMac) | (Deviation::IgnoresSqn, Response(_) | Auts(_)) => {
                Response(usim.keys.derive(&challenge.rand).res)
            }
            (Deviation::ClaimsBadMac, _) => BadMac,
            (Deviation::ClaimsStaleSqn, Response(_) | Auts(_)) if !self.has_claimed_stale_sqn.get() => {
                self.has_claimed_stale_sqn.set(true);
                usim.sqn = usim.sqn.max(usim.keys.verify(challenge)?) + 100 * aka::SQN_STEP;
                Auts(usim.keys.auts(&challenge.rand, usim.sqn))
            }
            (Deviation::WaitsForZero, Response(res)) if !res.contains(&0) => return None,
            (Deviation::WrongResponse, Response(res)) => Response(res.iter().map(|byte| !byte).collect()),
            (Deviation::CutsRes, Response(res)) => {
                usim.authenticate(challenge);
                Response(cut_at_zero(res))
            }
            _ => usim.authenticate(challenge),
        };
        Some(result)
    }
}
