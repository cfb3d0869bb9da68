"""Makes the benchmark's objects, each load once, in a folder of its own."""

import json
import os
import random
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from hashlib import sha256
from ipaddress import IPv4Address, IPv6Address

from rpkicms.resources import parse_resources
from rpkicms.signing import encode, keys
from rpkicms.support import oids
from vectors import lab

from .network import BASE

OBJECTS = 20_000
_FIRST_CA_KEY = 20_000  # the objects take the keys before it
_FIRST_UPPER_KEY = 30_000
_MORE_PRIMES = 400  # with those of the vectors, enough for 214,000 keys


def once(make):
    """The load's folder is named after the call, and is complete or absent."""

    def load(work, *arguments):
        folder = work / "-".join([make.__name__, *map(str, arguments)])
        if not folder.exists():
            print(f"making {folder}", flush=True)
            draft = folder.with_suffix(".draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)
            make(draft, *arguments)
            draft.rename(folder)
        return folder

    return load


def _upper():
    anchor = lab.Ca("ta", lab.EVERYTHING, key=_FIRST_UPPER_KEY)
    registry = anchor.child("registry", lab.EVERYTHING, key=_FIRST_UPPER_KEY + 1)
    return anchor, registry.child("region", lab.EVERYTHING, key=_FIRST_UPPER_KEY + 2)


def _publish(folder, anchor, files=None):
    anchor.write(folder / "cache", files)
    lab.write(folder / "ta.tal", anchor.tal())


@cache
def _member(number):
    """Holds a /18, a /32 and 1,024 AS numbers."""
    v4, asn = (16 << 24) + (number << 14), 4_200_000_000 + (number << 10)
    v6 = (0x2A00 << 112) + (number << 96)
    held = ((asn, asn + 1023),), ((v4, v4 + 16383),), ((v6, v6 + (1 << 96) - 1),)
    return _region().child(f"m{number}", held, key=_FIRST_CA_KEY + number), held


@cache
def _region():
    return _upper()[1]


@cache
def _registry():
    return _region().parent


def _member_files(number):
    member, _ = _member(number)
    member.revoked = set(range(1 << 100, (1 << 100) + 10))
    return member.der, member.own_files()


def _object(arguments):
    """No two share a key, serial, lifetime, resource or file."""
    kind, index, members = arguments
    member, (((asn, _),), ((v4, _),), _) = _member(index % members)
    nth = index // members
    resources = ((asn + nth,) * 2,), ((v4 + 64 * nth, v4 + 64 * nth + 63),), ()
    data = b"Letter of authority %d\n" % index
    options = {"key": index, "start": lab.START + index, "end": lab.END - index}
    if kind == "rsm":
        return member.rsm(resources, data=data, **options), data
    return member.rsc(resources, [(f"{index:05}.txt", data)], **options), data


@once
def signed(folder, kind, members, objects=OBJECTS, revoked=0):
    """Objects under anchor > registry > region > members, shuffled, with their files and a job list.

    `revoked` is the number of serials on the CRL above the members.
    """
    anchor, region = _upper()
    region.revoked = _serials(revoked)
    indexes = list(range(objects))
    random.Random(1).shuffle(indexes)
    files = {}
    with ProcessPoolExecutor() as pool:
        for number, (der, own) in enumerate(pool.map(_member_files, range(members), chunksize=50)):
            files |= {f"{region.repository}m{number}.cer": der, **own}
            region.listed[f"m{number}.cer"] = sha256(der).digest()
        made = pool.map(_object, [(kind, index, members) for index in indexes], chunksize=100)
        with open(folder / "jobs.jsonl", "w") as jobs:
            for place, (index, (der, data)) in enumerate(zip(indexes, made, strict=True)):
                job = {"object": f"objects/{place:05}.sig", "files": [f"files/{index:05}.txt"]}
                lab.write(folder / job["object"], der)
                lab.write(folder / job["files"][0], data)
                if kind == "rsm":
                    job |= {"purpose": lab.PURPOSE, "audience": lab.AUDIENCE}
                print(json.dumps(job), file=jobs)
    _publish(folder, anchor, anchor.files() | files)


def _holder_files(arguments):
    """A CA with a /20, a /32 and an AS number, and its ROAs. No two certificates share a key."""
    number, roas = arguments
    v4, v6, asn = (16 << 24) + (number << 12), (0x2A00 << 112) + (number << 96), 4_200_000_000 + number
    held = ((asn, asn),), ((v4, v4 + 4095),), ((v6, v6 + (1 << 96) - 1),)
    key = _FIRST_UPPER_KEY + 3 + number * (roas + 2)
    holder = _registry().child(f"m{number}", held, key=key, base="rsync://rpki.example/hosted/")
    _registry().children.clear()
    holder.manifest_options = {"key": key + 1}
    holder.revoked = set(range(1 << 100, (1 << 100) + 3))
    for nth in range(roas):
        prefixes = [f"{IPv4Address(v4 + (nth << 9))}/23", f"{IPv6Address(v6 + (nth << 80))}/48"][: 1 + nth % 2]
        content = lab.roa((prefixes[0], 24), *prefixes[1:], asn=asn)
        holder.publish(f"{nth}.roa", oids.ROA, content, held=parse_resources(prefixes), key=key + 2 + nth)
    return holder.uri, holder.der, holder.own_files()


@once
def repository(folder, cas, roas):
    """anchor > registry > CAs, each with a publication point of its own on the registry's host."""
    if not (primes := folder.parent / "primes.txt").exists():
        made = [keys.generate().private_numbers() for _ in range(_MORE_PRIMES // 2)]
        primes.write_text("".join(f"{numbers.p:x}\n{numbers.q:x}\n" for numbers in made))
    more = [int(line, 16) for line in primes.read_text().split()]
    anchor = lab.Ca("ta", lab.EVERYTHING, key=_FIRST_UPPER_KEY)
    registry = anchor.child("registry", lab.EVERYTHING, key=_FIRST_UPPER_KEY + 1)
    with ProcessPoolExecutor(initializer=lab.add_primes, initargs=[more]) as pool:
        for uri, der, files in pool.map(_holder_files, [(number, roas) for number in range(cas)], chunksize=50):
            registry.write(folder / "cache", {uri: der, **files})
            registry.listed[uri.rpartition("/")[2]] = sha256(der).digest()
    _publish(folder, anchor)


@once
def flat(folder, count):
    """The CRLs of many CAs in one folder, with nothing beside them to say where their issuers are."""
    anchor = lab.Ca("ta", lab.EVERYTHING, key=_FIRST_UPPER_KEY)
    for number in range(count):
        ca = anchor.child(f"m{number}", key=number)
        lab.write(folder / "crls" / f"{number}.crl", ca.crl())
        lab.write(folder / "certificates" / f"{number}.cer", ca.der)
    _publish(folder, anchor)


@cache
def _distant_registry():
    anchor = lab.Ca("ta", lab.EVERYTHING, key=_FIRST_UPPER_KEY, base=BASE)
    return anchor.child("registry", lab.EVERYTHING, key=_FIRST_UPPER_KEY + 1)


def _distant_member(number):
    registry = _distant_registry()
    member = registry.child(f"m{number}", key=_FIRST_CA_KEY + number)
    registry.children.clear()
    return member.uri, member.der, member.own_files(), member.rsc(key=number)


@once
def distant(folder, members):
    """An RSC for each member of a registry that has 20,000 manifest entries and 10,000 revocations."""
    registry, files = _distant_registry(), {}
    registry.listed = {f"{n:027}.cer": sha256(b"%d" % n).digest() for n in range(20_000 - 1 - members)}
    registry.revoked = _serials(10_000)
    with ProcessPoolExecutor() as pool:
        for number, (uri, der, own, rsc) in enumerate(pool.map(_distant_member, range(members), chunksize=50)):
            files |= {uri: der, **own}
            registry.listed[uri.rpartition("/")[2]] = sha256(der).digest()
            lab.write(folder / "objects" / f"{number:05}.sig", rsc)
    (folder / "members").write_text("".join(f"{uri.removeprefix(BASE)}\n" for uri in files))
    _publish(folder, registry.parent, registry.parent.files() | files)


def _one(folder, anchor, der):
    _publish(folder, anchor)
    lab.write(folder / "object.sig", der)


def _serials(count):
    generator = random.Random(count)
    return {generator.getrandbits(127) + 1 for _ in range(count)}


def _largest_registry():
    anchor, region = _upper()
    region.listed = {f"{n:027}.cer": sha256(b"%d" % n).digest() for n in range(49_000 - 2)}
    region.revoked = _serials(65_000)
    return anchor, region


@once
def big_parent(folder):
    anchor, region = _largest_registry()
    _one(folder, anchor, region.child("member").rsc())


@once
def shapes(folder, count):
    """A folder of objects for each shape of work, under the largest registry. Each object signs loa.txt."""
    anchor, region = _largest_registry()
    member, other = region.child("member"), region.child("other")
    earlier = lab.Ca("member", lab.SIGNED, region, end=lab.END - 1), member.crl()
    region.children.remove(earlier[0])
    member.number, member.revoked = 2, set(range(1, 11))
    crl, stranger = member.crl(), lab.Ca("stranger")
    unpublished = lab.Ca("unpublished", parent=member)
    unpublished.replaced = {unpublished.crl_uri: None, unpublished.manifest_uri: None}
    member.replaced = {unpublished.uri: None}
    makers = {
        "rsc": member.rsc,
        "rsm": member.rsm,
        "rta": partial(lab.rta, member),
        "two-signers": partial(lab.rta, (member, "AS64496"), (other, "192.0.2.0/24")),
        "embedding": partial(lab.rta, member, embed=[member.der], crls=[crl]),
        "embedding-older": partial(lab.rta, member, embed=[earlier[0].der], crls=[earlier[1]]),
        "embedding-unpublished": partial(lab.rta, unpublished, embed=[unpublished.der], crls=[unpublished.crl()]),
        "revoked": lambda serial: member.rsc(serial=1 + serial % 10, start=lab.START + serial),
        "expired": partial(member.rsc, end=lab.PAST),
        "overclaiming": partial(member.rsc, "AS1"),
        "unknown-issuer": stranger.rsc,
        "forged": lambda serial: member.rsc(serial=serial)[:-2] + b"00",
    }
    for name, make in makers.items():
        for number in range(1, count + 1):
            lab.write(folder / name / f"{number}.sig", make(serial=count + number))
    lab.write(folder / "loa.txt", lab.LETTER)
    lab.write(folder / "altered" / "loa.txt", lab.LETTER + b"!")
    for number in range(count):
        lab.write(folder / "files" / f"{number}.txt", b"%d" % number)
    for size in 3000, 30_000:
        lab.write(folder / f"{size}.sig", member.rsc(entries=[(f"{n}.txt", b"%d" % n) for n in range(size)]))
    _publish(folder, anchor)


@once
def scaled(folder, what, count):
    anchor, region = _upper()
    if what == "checklist":
        der = region.rsc(entries=[(f"{n}.txt", b"%d" % n) for n in range(count)])
    elif what == "resources":
        spread = (), tuple((n << 9, (n << 9) + 255) for n in range(count)), ()
        der = region.child("member", spread).rsc(spread)
    else:
        region.revoked = _serials(count)
        der = region.rsc()
    _one(folder, anchor, der)


@once
def big_file(folder):
    state, block = sha256(), os.urandom(1_000_000)
    with open(folder / "big.bin", "wb") as file:
        for _ in range(2000):
            file.write(block)
            state.update(block)
    anchor, region = _upper()
    _one(
        folder,
        anchor,
        region.sign(oids.RSC, encode.checklist(parse_resources(lab.SIGNED), [("big.bin", state.digest())])),
    )
