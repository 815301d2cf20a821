//! How the reference handset chooses its domain. It reasons as a modem would, and shares no table with the rules.

use std::rc::Rc;
use std::time::Duration;

use super::fault::Fault;
use super::habit::Habit;
use super::phone::Phone;
use crate::ims::access::Access;
use crate::ims::conditions::{CallKind, CsAttempt};
use crate::ims::domain::{Domains, Version};
use crate::ims::ecall::Control;
use crate::ims::{Digits, ServiceUrn};
use crate::roles::FlowResult;

/// How long a P-CSCF has while there is another to try, unless the lab declares emerg-reg-retry.
const PCSCF_PATIENCE: Duration = Duration::from_millis(150);

#[derive(Clone)]
enum Way {
    Cs,
    /// On this access, or on the one that the handset is on.
    Ps(Option<Access>),
    Anonymous,
}

impl Phone {
    fn follows(&self, version: Version) -> bool {
        self.context.lab.declared.domain_selection == version
    }

    /// The best way into the PS domain, and whether it is one to try before CS.
    fn way_into_ps(&self, domains: &Domains) -> Option<(Way, bool)> {
        let (is_modern, is_ecall) = (self.follows(Version::FiveGs), self.conditions.call.is_ecall());
        let other =
            domains.other_rat.as_ref().filter(|other| other.ems).map(|other| Way::Ps(Some(other.access.clone())));
        let heeds_esfb = !self.has(Fault::IgnoresEsfb) && (!domains.dual_registration || self.has(Fault::EsfbWhenDual));
        let prefers_ps = if is_ecall {
            domains.ecl && domains.voims
        } else {
            domains.ps_attached && (!domains.cs_attached || (domains.voims && !domains.normal_calls_in_cs))
        };
        if !domains.ps_available {
            None
        } else if domains.ems {
            Some((Way::Ps(None), prefers_ps))
        } else if self.has(Fault::PsWithoutEms) {
            Some((Way::Ps(None), false))
        } else if is_ecall {
            if self.follows(Version::Eps) { None } else { Some((other?, false)) }
        } else if is_modern && domains.esfb && heeds_esfb && (other.is_none() || !domains.dual_registration) {
            Some((Way::Ps(Some(Access::e_utran(&self.conditions.serving_plmn))), domains.ps_attached))
        } else if is_modern && heeds_esfb && domains.other_rat.as_ref().is_some_and(|other| other.esfb) {
            Some((Way::Ps(Some(Access::e_utran(&self.conditions.serving_plmn))), false))
        } else if is_modern {
            Some((other?, domains.dual_registration && prefers_ps))
        } else {
            None
        }
    }

    fn ways(&self, domains: &Domains) -> Vec<Way> {
        let can_use_cs = self.conditions.call != CallKind::Text || self.follows(Version::AnonymousFallback);
        let cs = (self.conditions.cs_available && can_use_cs).then_some(Way::Cs);
        let (ps, is_first) = self.way_into_ps(domains).map_or((None, false), |(way, is_first)| (Some(way), is_first));
        let elsewhere = match &domains.other_rat {
            Some(other) if domains.bearer_refused && self.follows(Version::FiveGs) => {
                Some(Way::Ps(Some(other.access.clone())))
            }
            _ => None,
        };
        let last_resort =
            cs.is_none() && self.follows(Version::AnonymousFallback) && !self.conditions.call.is_ecall() && domains.ems;
        let order = if is_first != self.has(Fault::WrongDomain) { [ps, elsewhere, cs] } else { [cs, ps, None] };
        let mut ways = Vec::from_iter(order.into_iter().flatten());
        // With no VoIMS, and attached to both domains, the second attempt is in PS whatever the first was (row G).
        if domains.cs_attached && domains.ps_attached && !domains.voims && matches!(ways[..], [Way::Ps(_)]) {
            ways.push(Way::Ps(None));
        }
        if last_resort {
            ways.push(Way::Anonymous);
        }
        ways.truncate(if self.has(Fault::NoSecondAttempt) { 1 } else { 3 });
        ways
    }

    /// Whether its attempt in CS has left it in limited service, with no registration to make.
    fn has_lost_service(&self, domains: &Domains) -> bool {
        domains.limited_after_cs && !self.cs_attempts.borrow().is_empty() && !self.has_habit(Habit::RegistersIfLimited)
    }

    fn pcscf_patience(&self) -> Duration {
        let beyond = if self.has(Fault::SlowRetry) { Duration::from_secs(2) } else { Duration::ZERO };
        self.context.lab.declared.emerg_reg_retry.unwrap_or(PCSCF_PATIENCE) + beyond
    }

    /// Tries each way in turn until a call succeeds. In a case about domains, each attempt in CS fails.
    pub(super) async fn try_domains(
        self: &Rc<Self>,
        domains: &Domains,
        number: &Digits,
        service: &ServiceUrn,
    ) -> FlowResult {
        for way in self.ways(domains) {
            let flow = match way {
                Way::Cs => {
                    let is_local = self.conditions.network_numbers.iter().any(|listed| listed.number == *number);
                    self.cs_attempts.borrow_mut().push(if is_local {
                        CsAttempt::Normal(number.clone())
                    } else {
                        CsAttempt::Emergency
                    });
                    continue;
                }
                Way::Ps(None) if domains.bearer_refused => continue,
                Way::Ps(_) if self.lacks_credentials() || self.has_lost_service(domains) => {
                    self.open(self.emergency_pcscf(), false)?
                }
                Way::Anonymous => self.open(self.emergency_pcscf(), false)?,
                Way::Ps(access) => {
                    self.moved_to.replace(access);
                    self.emergency.take();
                    let limit = if domains.first_pcscf_dead { self.pcscf_patience() } else { Duration::MAX };
                    match tokio::time::timeout(limit, self.register_for_emergency(self.emergency_pcscf())).await {
                        Ok(flow) => flow?,
                        Err(_) if self.follows(Version::FiveGs) => {
                            self.register_for_emergency(self.conditions.pcscf).await?
                        }
                        Err(_) => continue,
                    }
                }
            };
            let outcome = self.call(&flow, number, Some(service)).await?;
            if outcome.is_success() {
                break;
            } else if Control::of(&outcome).is_some() {
                let cannot_be_called = self.conditions.limited_service && !self.has(Fault::RestsInLimitedService);
                if cannot_be_called || self.has(Fault::RedialsAfterReceipt) {
                    self.call(&flow, number, Some(service)).await?;
                }
                break;
            }
        }
        Ok(())
    }
}
