use super::*;
use crate::vectors;

/// The words of `vectors/domain-selection.tsv`.
const FLAGS: [&str; 16] = [
    "cs",
    "ps",
    "voims",
    "ems",
    "ecl",
    "ecall",
    "esfb",
    "lte",
    "text",
    "no-cs",
    "no-ps",
    "other",
    "other-esfb",
    "other-ecl",
    "dual",
    "normal-cs",
];

fn domains(has: &impl Fn(&str) -> bool) -> Domains {
    let other = OtherRat {
        access: Access::wlan(),
        ems: has("other") || has("other-ecl"),
        esfb: has("other-esfb"),
        ecl: has("other-ecl"),
        voims: has("other-voims"),
        ems_unknown: has("other-unknown"),
    };
    Domains {
        cs_attached: has("cs"),
        ps_attached: has("ps"),
        ps_available: !has("no-ps"),
        voims: has("voims"),
        ems: has("ems"),
        esfb: has("esfb"),
        ecl: has("ecl"),
        on_5gs: !has("lte"),
        other_rat: Some(other).filter(|other| other.ems || other.esfb || other.ems_unknown),
        dual_registration: has("dual"),
        normal_calls_in_cs: has("normal-cs"),
        bearer_refused: has("bearer-refused"),
        first_pcscf_dead: has("dead-pcscf"),
        limited_after_cs: has("limited"),
    }
}

fn situation<'a>(domains: &'a Domains, has: &impl Fn(&str) -> bool) -> Situation<'a> {
    Situation { domains, cs_available: !has("no-cs"), has_voice: !has("text"), is_ecall: has("ecall") }
}

fn attempts(words: &str) -> Vec<Attempt> {
    let all = [Attempt::Cs, Attempt::Ps, Attempt::Fallback, Attempt::OtherRat, Attempt::Anonymous, Attempt::Nothing];
    let named = |word| all.into_iter().find(|attempt| format!("{attempt:?}") == word).unwrap();
    words.split(' ').filter(|word| *word != "-").map(named).collect()
}

#[test]
fn the_rows_written_from_the_text_hold() {
    let rows = vectors::table(&vectors::path("domain-selection.tsv"));
    assert!(rows.len() > 80);
    for row in rows {
        let has = |flag: &str| row[1].split(' ').any(|word| word == flag);
        for version in row[0].split(' ') {
            let domains = domains(&has);
            let selection = select(version.parse().unwrap(), situation(&domains, &has), &attempts(&row[2]));
            let allowed =
                Some(&row[4]).filter(|words| *words != "any").map(|words| BTreeSet::from_iter(attempts(words)));
            let expected = if row[3] != "outside" { Some((row[3].clone(), allowed)) } else { None };
            assert_eq!(selection.map(|selection| (selection.row, selection.allowed)), expected, "{version}: {row:?}");
        }
    }
}

#[test]
fn every_combination_is_in_one_row_or_outside_the_table() {
    for bits in 0..1_u32 << FLAGS.len() {
        let has = |flag: &str| FLAGS.iter().position(|known| *known == flag).is_some_and(|at| bits >> at & 1 == 1);
        let domains = domains(&has);
        // H.1 has no row for a handset that is attached nowhere, and H.2 none for ECL without EMS.
        let is_outside =
            if has("ecall") { !has("no-ps") && has("ecl") && !has("ems") } else { !has("cs") && !has("ps") };
        let situation = situation(&domains, &has);
        for (version, _) in Version::ALL {
            assert_eq!(tables::rows(version, situation).len(), usize::from(!is_outside), "{bits:b}");
        }
    }
}
