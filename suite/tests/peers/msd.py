"""eCall's MSD (EN 15722) by asn1tools.

Usage: msd.py make SEED COUNT    prints random MSDs, one JSON object a line: `msd` in hex, and its `values`
       msd.py read HEX...        prints the values of these MSDs, one JSON object a line

The values have the form of `msd_values` in `imsos decode --json`.
"""

import json
import random
import sys
from datetime import UTC, datetime
from functools import cache
from typing import Any

import asn1tools

Fields = dict[str, Any]

CATEGORIES = ["M1", "M2", "M3", "N1", "N2", "N3", *(f"L{number}e" for number in range(1, 8))]
CATEGORIES_OF_3 = ["O", "R", "S", "T", "G", "SA", "SB", "SC", "SD", "other"]
STORAGES = ["gasoline", "diesel", "CNG", "LPG", "electric", "hydrogen", "other"]
VIN_ALPHABET = "0123456789ABCDEFGHJKLMNPRSTUVWXYZ"
VIN_PARTS = {"wmi": 3, "vds": 6, "year": 1, "serial": 7}
UNKNOWN_COORDINATE = 2**31 - 1
PER_DEGREE = 3_600_000
ADDED_TYPES = 70


def vehicle_types(version: int) -> list[str]:
    return ["type" + name for name in CATEGORIES + (CATEGORIES_OF_3 if version == 3 else [])]


@cache
def module(version: int, is_extended: bool) -> asn1tools.compiler.Specification:
    """The types of a version. An extended module has additions behind each marker, as a later edition may."""
    more = ", added OCTET STRING OPTIONAL" if is_extended else ""
    more_types = "".join(f", added{index}" for index in range(ADDED_TYPES)) if is_extended else ""
    optional = "OPTIONAL" if version == 2 else ""
    alphabet = '(FROM ("0".."9" | "A".."H" | "J".."N" | "P" | "R".."Z"))'
    vin = ", ".join(f"{name} PrintableString (SIZE ({size})) {alphabet}" for name, size in VIN_PARTS.items())
    storages = ", ".join(f"has{name} BOOLEAN DEFAULT FALSE" for name in STORAGES)
    # asn1tools has no RELATIVE-OID. In UPER that is a length and octets, as an OCTET STRING is.
    text = f"""
        Msd DEFINITIONS AUTOMATIC TAGS ::= BEGIN
        Envelope ::= SEQUENCE {{ version INTEGER (0..255), content OCTET STRING }}
        Message ::= SEQUENCE {{ structure Structure, additional Additional OPTIONAL, ...{more} }}
        Structure ::= SEQUENCE {{
            identifier INTEGER (0..255),
            control Control,
            vin SEQUENCE {{ {vin} }},
            propulsion SEQUENCE {{ {storages}, ...{more} }},
            timestamp INTEGER (0..4294967295),
            location SEQUENCE {{ latitude Coordinate, longitude Coordinate }},
            direction INTEGER (0..255),
            recent1 Delta {optional},
            recent2 Delta {optional},
            occupants INTEGER (0..255) OPTIONAL,
            ...{more}
        }}
        Control ::= SEQUENCE {{ automatic BOOLEAN, test BOOLEAN, trusted BOOLEAN, vehicle Vehicle }}
        Vehicle ::= ENUMERATED {{ {", ".join(vehicle_types(version))}, ...{more_types} }}
        Coordinate ::= INTEGER (-2147483648..2147483647)
        Delta ::= SEQUENCE {{ north INTEGER (-512..511), east INTEGER (-512..511) }}
        Additional ::= SEQUENCE {{ oid OCTET STRING, data OCTET STRING }}
        END
    """
    return asn1tools.compile_string(text, "uper")


def random_message(rng: random.Random, version: int, is_extended: bool) -> Fields:
    def maybe() -> bool:
        return rng.random() < 0.5

    def number(least: int, most: int, unknown: int) -> int:
        return rng.choice([least, most, unknown]) if rng.random() < 0.2 else rng.randint(least, most)

    vehicle = f"added{rng.randrange(ADDED_TYPES)}" if is_extended and maybe() else rng.choice(vehicle_types(version))
    structure = {
        "identifier": rng.randrange(256),
        "control": {"automatic": maybe(), "test": maybe(), "trusted": maybe(), "vehicle": vehicle},
        "vin": {name: "".join(rng.choices(VIN_ALPHABET, k=size)) for name, size in VIN_PARTS.items()},
        "propulsion": {f"has{name}": maybe() for name in STORAGES},
        "timestamp": number(1, 2**32 - 1, 0),
        "location": {
            "latitude": number(-90 * PER_DEGREE, 90 * PER_DEGREE, UNKNOWN_COORDINATE),
            "longitude": number(-180 * PER_DEGREE, 180 * PER_DEGREE, UNKNOWN_COORDINATE),
        },
        "direction": number(0, 179, 255),
    }
    for name in ["recent1", "recent2"]:
        if version == 3 or maybe():
            structure[name] = {"north": number(-512, 511, 0), "east": number(-512, 511, 0)}
    if maybe():
        structure["occupants"] = number(0, 254, 255)
    message = {"structure": structure}
    if maybe():
        oid = rng.randbytes(rng.randrange(4)) + bytes([rng.randrange(128)])
        # From 128 bytes on, the envelope's length takes two.
        size = rng.randrange(40) if is_extended else rng.choice([rng.randrange(94), 93])
        message["additional"] = {"oid": oid, "data": rng.randbytes(size)}
    for extensible in [message, structure, structure["propulsion"]]:
        if is_extended and maybe():
            extensible["added"] = rng.randbytes(rng.randrange(5))
    return message


def dotted(oid: bytes) -> str:
    arcs, arc = [], 0
    for octet in oid:
        arc = arc * 128 + octet % 128
        if octet < 128:
            arcs.append(str(arc))
            arc = 0
    return ".".join(arcs)


def values(version: int, message: Fields) -> Fields:
    structure, additional = message["structure"], message.get("additional")
    control, location, timestamp = structure["control"], structure["location"], structure["timestamp"]
    is_located = UNKNOWN_COORDINATE not in location.values()
    recent = [structure.get(name) for name in ["recent1", "recent2"]]
    return {
        "version": version,
        "message_id": structure["identifier"],
        "trigger": "automatic" if control["automatic"] else "manual",
        "test": control["test"],
        "vehicle_type": control["vehicle"].removeprefix("type").replace("added", "extension "),
        "vin": "".join(structure["vin"][name] for name in VIN_PARTS),
        "propulsion": [name for name in STORAGES if structure["propulsion"][f"has{name}"]],
        "occupants": None if structure.get("occupants") == 255 else structure.get("occupants"),
        "time": datetime.fromtimestamp(timestamp, UTC).strftime("%Y-%m-%dT%H:%M:%SZ") if timestamp else None,
        "latitude": round(location["latitude"] / PER_DEGREE, 7) if is_located else None,
        "longitude": round(location["longitude"] / PER_DEGREE, 7) if is_located else None,
        "position_trusted": control["trusted"],
        "direction": None if structure["direction"] == 255 else 2 * structure["direction"],
        "recent_offsets": [[100 * delta["north"], 100 * delta["east"]] if delta else None for delta in recent],
        "additional_data": {"oid": dotted(additional["oid"]), "data": additional["data"].hex()} if additional else None,
    }


def make(seed: int, count: int) -> None:
    rng = random.Random(seed)
    for _ in range(count):
        version, is_extended = rng.choice([2, 3]), rng.random() < 0.3
        types, message = module(version, is_extended), random_message(rng, version, is_extended)
        content = types.encode("Message", message, check_constraints=True)
        msd = types.encode("Envelope", {"version": version, "content": content})
        padded = msd.ljust(rng.choice([0, 140]), b"\0")
        print(json.dumps({"msd": padded.hex(), "values": values(version, message)}))


def read(msd: bytes) -> None:
    types = module(msd[0], False)
    envelope = types.decode("Envelope", msd)
    message = types.decode("Message", envelope["content"], check_constraints=True)
    if types.encode("Envelope", {**envelope, "content": types.encode("Message", message)}) != msd:
        sys.exit(f"asn1tools writes other bytes for {msd.hex()}")
    print(json.dumps(values(envelope["version"], message)))


if __name__ == "__main__":
    if sys.argv[1] == "make":
        make(int(sys.argv[2]), int(sys.argv[3]))
    else:
        for digits in sys.argv[2:]:
            read(bytes.fromhex(digits))
