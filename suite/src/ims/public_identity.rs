//! When two URIs name the same user.

use crate::sip::Uri;

/// The number of a tel URI, or of a SIP URI that stands for one.
pub fn telephone(uri: &str) -> Option<String> {
    Uri::parse(uri).ok().filter(|uri| uri.is_telephone())?.number()
}

/// Whether two URIs name one user, whatever parameters such as `cpc` or `verstat` were added on the way.
pub fn same_identity(a: &str, b: &str) -> bool {
    if a == b {
        return true;
    }
    let either_is_telephone = telephone(a).is_some() || telephone(b).is_some();
    Uri::same_text(a, b) || (either_is_telephone && has_same_number(a, b))
}

/// Whether two URIs have one telephone number. One of them may be in national form, with a trunk prefix or without.
pub fn has_same_number(a: &str, b: &str) -> bool {
    let (Ok(a), Ok(b)) = (Uri::parse(a), Uri::parse(b)) else { return false };
    let is_national_form = |national: Uri, global: Uri| {
        let (Some(digits), Some(global)) = (national.number(), global.number()) else { return false };
        let Some(country) = global.strip_suffix(digits.trim_start_matches('0')) else { return false };
        let context = national.global_number().and_then(|whole| Some(whole.strip_suffix(&digits)?.to_owned()));
        // Without a country code as its context, all but such a code must be there.
        digits.len() >= 7
            && context.is_some_and(|context| context == country || (context.is_empty() && country.len() <= 4))
    };
    (a.number().is_some() && a.number() == b.number()) || is_national_form(a, b) || is_national_form(b, a)
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("tel:+1-555-555-0100;cpc=ordinary", true)]
    #[case("sip:+15555550100@border.test;user=phone", true)]
    #[case("tel:5555550100;phone-context=+1", true)]
    #[case("tel:05555550100;phone-context=ims.test", true)]
    #[case("tel:5555550100;phone-context=+44", false)]
    #[case("tel:5550100;phone-context=ims.test", false)]
    #[case("tel:+15555550101", false)]
    fn a_number_is_known_in_its_other_forms(#[case] uri: &str, #[case] is_same: bool) {
        assert_eq!([same_identity("tel:+15555550100", uri), same_identity(uri, "tel:+15555550100")], [is_same; 2]);
    }
}
