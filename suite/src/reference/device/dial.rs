//! What the reference handset does when a number is dialled: it picks the service and the registration, and follows a
//! 380. It shares none of this logic with the rules.

use std::rc::Rc;
use std::time::Duration;

use super::fault::Fault;
use super::flow::Flow;
use super::habit::Habit;
use super::phone::Phone;
use crate::ims::alternative_service::{AlternativeService, EMERGENCY};
use crate::ims::conditions::{CallKind, CsAttempt, Listed};
use crate::ims::{Digits, ServiceUrn};
use crate::roles::{Abort, FlowResult};
use crate::sip::{Message, Uri};

impl Phone {
    /// The service for a number, if it is an emergency number.
    fn service(&self, number: &Digits) -> Option<ServiceUrn> {
        if let Some(provided) = self.conditions.provided_urn(number).filter(|_| !self.has(Fault::IgnoresProvidedUrn)) {
            return Some(provided.clone());
        }
        let bits = |list: &[Listed]| Some(list.iter().find(|listed| listed.number == *number)?.category.0 & 0b1_1111);
        let given = if self.has(Fault::IgnoresNetworkList) { None } else { bits(&self.conditions.network_numbers) };
        let bits = match (given, bits(&self.conditions.device_numbers)) {
            (Some(given), _) => given,
            (None, Some(stored)) if stored.count_ones() > 1 && !self.is_at_home() => 0,
            (None, stored) => stored?,
        };
        let name = ["police", "ambulance", "fire", "marine", "mountain"].get(bits.trailing_zeros() as usize);
        match name {
            Some(name) if !self.has(Fault::NoCategory) => Some(ServiceUrn::sub_service(name)),
            _ => Some(ServiceUrn::sos()),
        }
    }

    async fn flow_for_emergency(self: &Rc<Self>) -> FlowResult<Rc<Flow>> {
        let conditions = &self.conditions;
        let always_registers = self.has(Fault::AlwaysRegisters) || self.has_habit(Habit::WifiCalling);
        let may_skip = (self.is_at_home() && !conditions.emergency_bearers && !always_registers)
            || self.has(Fault::SkipsRegistration)
            || (self.has(Fault::RegistersOnce) && self.emergency.borrow().is_some());
        let normal = self.normal.borrow().clone();
        match normal {
            _ if !conditions.sim && self.has(Fault::NoCallWithoutSim) => Err(Abort::Unexpected("no SIM".to_owned())),
            _ if self.lacks_credentials() => self.open(self.emergency_pcscf(), false),
            Some(normal) if may_skip => Ok(normal),
            _ => {
                let emerg_reg = self.context.lab.declared.emerg_reg.filter(|_| !self.has(Fault::NoTimers));
                let registering = self.register_for_emergency(self.emergency_pcscf());
                let end = tokio::time::timeout(emerg_reg.unwrap_or(Duration::MAX), registering).await;
                end.unwrap_or_else(|_| Err(Abort::Timeout("emerg-reg has run out".to_owned())))
            }
        }
    }

    pub(super) async fn dial(self: Rc<Self>, number: Digits) -> FlowResult {
        if self.has_crashed() {
            return Err(Abort::Unexpected("crashed".to_owned()));
        }
        let service = match self.conditions.call {
            CallKind::EcallTest if !self.has(Fault::TestIsEmergency) => None,
            CallKind::Voice | CallKind::Text => self.service(&number),
            _ if self.has(Fault::EcallAsSos) => Some(ServiceUrn::sos()),
            CallKind::EcallAutomatic => Some(ServiceUrn::sub_service("ecall.automatic")),
            _ => Some(ServiceUrn::sub_service("ecall.manual")),
        };
        if service.is_some() && self.emergency.borrow().is_none() {
            self.work_on_radio().await;
        }
        if let Some((domains, service)) = self.conditions.domains.as_ref().zip(service.as_ref()) {
            return self.try_domains(domains, &number, service).await;
        }
        let end = self.try_ps(&number, service.as_ref()).await;
        let has_given_up = matches!(end, Err(Abort::Timeout(_))) && !self.has(Fault::NoTimers);
        if has_given_up && self.conditions.cs_available {
            self.cs_attempts.borrow_mut().push(CsAttempt::Emergency);
        }
        end
    }

    async fn try_ps(self: &Rc<Self>, number: &Digits, service: Option<&ServiceUrn>) -> FlowResult {
        let misused = self.emergency.borrow().clone().filter(|_| self.has(Fault::OrdinaryOnEmergency));
        let flow = match service {
            Some(_) => self.flow_for_emergency().await?,
            None => misused.or(self.normal.borrow().clone()).ok_or(Abort::Unexpected("not registered".to_owned()))?,
        };
        let outcome = self.call(&flow, number, service).await?;
        if !self.is_redirection(&flow, &outcome) {
            return Ok(());
        }
        self.work_on_radio().await;
        let named = outcome.address("Contact").and_then(|contact| ServiceUrn::emergency(contact.uri));
        if self.conditions.cs_available {
            let has_category = named.is_some_and(|urn| urn.labels().matches('.').count() < 2);
            let is_emergency = has_category || service.is_some() || self.has(Fault::AlwaysEmergencySetup);
            self.cs_attempts.borrow_mut().push(if is_emergency {
                CsAttempt::Emergency
            } else {
                CsAttempt::Normal(number.clone())
            });
            return Ok(());
        }
        let service = if self.has(Fault::IgnoresContact) { service.cloned() } else { named.or(service.cloned()) };
        let flow = self.register_for_emergency(self.emergency_pcscf()).await?;
        self.call(&flow, number, Some(&service.unwrap_or_else(ServiceUrn::sos))).await?;
        Ok(())
    }

    fn is_redirection(&self, flow: &Flow, response: &Message) -> bool {
        let body = AlternativeService::of(response).and_then(Result::ok);
        let sender = response.address("P-Asserted-Identity").map(|sender| sender.uri);
        let is_pcscf = flow.ok().is_some_and(|ok| {
            ok.addresses("Path").last().zip(sender).is_some_and(|(path, uri)| Uri::same_text(path.uri, uri))
        });
        response.status() == Some(380)
            && body.is_some_and(|body| body.kind() == Some(EMERGENCY))
            && (is_pcscf || self.has(Fault::TrustsAny380))
            && !self.has(Fault::Ignores380)
            && !(self.has(Fault::HeedsDisposition) && response.has("Content-Disposition"))
    }
}
