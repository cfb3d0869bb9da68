"""Bounds on strangers' input. Each is enforced before the work it bounds; docs/security.md lists them."""

OBJECT_BYTES = 8_000_000
REPOSITORY_FILE_BYTES = 32_000_000
JOB_LINE_BYTES = 16_000_000
JOB_VALUES = 500_000  # in one job, as its brackets and separators count them
BYTES_WITHOUT_A_JOB = 256_000_000  # in a job list, which is then taken to be endless
CHECKLIST_ENTRIES = 100_000
MANIFEST_ENTRIES = 500_000  # ten times the largest seen in the global RPKI
CRL_ENTRIES = 1_000_000
RESOURCE_ENTRIES = 200_000
OTHER_LIST_ENTRIES = 512  # extensions, names, URIs, attributes, embedded certificates and CRLs
RTA_SIGNERS = 64
URI_CHARACTERS = 2048
URI_FOLDERS = 100  # of a file in a cache
URIS_TRIED = 4  # of those that a certificate gives for one file
PATH_CAS = 32
PATH_STEPS = 2048  # tries with what one object embeds; and further tries of the certificates between two keys
