"""What usually lies behind the rules that users meet most, and what to do about each."""

from typing import NamedTuple

from ...rules.catalogue import Rule


class Help(NamedTuple):
    cause: str
    remedy: str


HELP = {
    Rule.RSC_FILE_HASH: Help(
        "The file is not the one that was signed. Mail programs and editors change line ends, and a PDF changes "
        "whenever it is saved again.",
        "Ask for the very file that was signed, packed in a zip, and unpack it yourself.",
    ),
    Rule.RSC_FILE_NAME: Help(
        "The contents match, but the file was renamed, often by a browser or a mail program.",
        "Match it under its signed name with `--file-as NAME PATH`, or under any name with `--any-name`.",
    ),
    Rule.RSC_ENTRY_UNUSED: Help(
        "The checklist lists a file that you did not give, so the verdict says nothing about that file.",
        "Name it with --file. Add `--require files` to refuse a job that checks none.",
    ),
    Rule.RSM_HASH: Help(
        "The message was not given, or differs from the one that was signed, often by a final line end.",
        "Give the exact bytes that were signed.",
    ),
    Rule.JOB_RESOURCES: Help(
        "The signature is sound, but was not made with all the addresses and AS numbers that you demanded.",
        "Refuse it, and ask the holder to sign with those. `rpkicms inspect` shows the ones that were used.",
    ),
    Rule.JOB_REQUIRED: Help(
        "A cell or a form field was left empty, so the job would have checked no file or no resources.",
        "Fill it in. Running the same job again will not help.",
    ),
    Rule.JOB_SYNTAX: Help(
        "A key is misspelt, a prefix is mistyped, or the list was saved in a legacy code page.",
        "Mend the line that the message names.",
    ),
    Rule.INPUT_UNREADABLE: Help(
        "The path is wrong. Paths in a job list start from the working directory, not from the list. "
        "In the library a str is a path, so contents must be bytes.",
        "Check the path and its permissions.",
    ),
    Rule.INPUT_FORMAT: Help(
        "The file is the letter, a zip or a mail, and not the signature that came with it.",
        "Save or unpack the signature, which usually ends in .sig. Name it first, and the letter after --file.",
    ),
    Rule.CMS_SIGNATURE: Help(
        "The object was damaged on its way, for example by a transfer in text mode, or it was altered.",
        "Ask for it again. Sent as PEM or in a zip, it travels unchanged.",
    ),
    Rule.PATH_ISSUER_MISSING: Help(
        "A CA certificate on the path is not in the cache or could not be fetched, or its parent has withdrawn it.",
        "Add --fetch, or bring the cache up to date. If it is no longer published, the holder must sign again.",
    ),
    Rule.PATH_CRL_MISSING: Help(
        "A CA's list of revoked certificates is not at hand. That is usual with --cert alone.",
        "Give the CRL of every CA on the path with --crl, or use --cache or --fetch.",
    ),
    Rule.PATH_ANCHOR: Help(
        "The path ends at an anchor that you do not trust. Debian 12 lacks ARIN's TAL, and test CAs have their own.",
        "Add --registries. Never trust an anchor just because the sender supplies it.",
    ),
    Rule.PATH_EXPIRED: Help(
        "The signature or one of its CAs has run out, or an old snapshot is being judged as of today.",
        "Ask the holder to sign again. For a snapshot or saved evidence, give its time with --at.",
    ),
    Rule.PATH_NOTYETVALID: Help(
        "A clock is wrong, here or at the signer's, or --at lies before the signing.",
        "Check this machine's clock and the time given with --at.",
    ),
    Rule.PATH_REVOKED: Help(
        "The holder withdrew the signature, or a parent withdrew the holder's CA.",
        "Refuse it. Only a new signature can help.",
    ),
    Rule.PATH_RESOURCES: Help(
        "A certificate claims more than its issuer holds, usually because some resources were since transferred.",
        "Ask the holder to sign again with only what they hold now.",
    ),
    Rule.MFT_MISSING: Help(
        "The cache has the CA's certificate but not its manifest, so it is partial or its last update failed.",
        "Bring the cache up to date, or add --fetch. For a cache that keeps no manifests, add --no-manifests.",
    ),
    Rule.MFT_STALE: Help(
        "Manifests lapse within days. The cache is old, or the CA has stopped publishing.",
        "Bring the cache up to date, or add --fetch. For a snapshot, give its time with --at.",
    ),
    Rule.CRL_STALE: Help(
        "CRLs lapse within days. The copy is old, or the CA has stopped publishing.",
        "Get the current CRL. For a snapshot, give its time with --at.",
    ),
    Rule.MFT_CRL: Help(
        "The manifest and the CRL are from two publications, because the cache was read while it was being updated.",
        "Try again. If it goes on, tell whoever runs that repository.",
    ),
    Rule.MFT_OBJECT_LISTED: Help(
        "The object was withdrawn or replaced and the cache kept it, or it has not been published yet.",
        "Routers do not use it. To judge one before it is published, add `--tolerate mft.object.listed`.",
    ),
    Rule.FETCH_FAILED: Help(
        "The repository is down, or a firewall blocks rsync, which uses port 873.",
        "Try later, open that port, or set RSYNC_PROXY and add --fetch-proxy. --require fresh refuses older copies.",
    ),
    Rule.CONFIG_TRUST: Help(
        "A TAL, certificate, CRL or cache that was named is missing, unreadable or damaged.",
        "Mend the file that the message names. --registries needs no file.",
    ),
}
