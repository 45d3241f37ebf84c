"""Checks that an IAM policy has an action for each call in the AWS provider's debug log. It ignores resources.

python3 policy_covers.py POLICY.json LOG
"""

import json
import re
import sys
from pathlib import Path

PREFIXES = {"cloudwatch logs": "logs", "s3 control": "s3", "apigatewayv2": "apigateway"}
# The calls whose action has another name.
ACTIONS = {
    "s3:HeadBucket": "s3:ListBucket",
    "s3:ListObjectVersions": "s3:ListBucketVersions",
    "s3:DeleteObjects": "s3:DeleteObjectVersion",
    "s3:GetBucketCors": "s3:GetBucketCORS",
    "s3:GetBucketAccelerateConfiguration": "s3:GetAccelerateConfiguration",
    "s3:GetBucketReplication": "s3:GetReplicationConfiguration",
    "s3:GetObjectLockConfiguration": "s3:GetBucketObjectLockConfiguration",
    "s3:GetBucketEncryption": "s3:GetEncryptionConfiguration",
    "s3:PutBucketEncryption": "s3:PutEncryptionConfiguration",
    "s3:DeleteBucketEncryption": "s3:PutEncryptionConfiguration",
    "s3:GetBucketLifecycleConfiguration": "s3:GetLifecycleConfiguration",
    "s3:PutBucketLifecycleConfiguration": "s3:PutLifecycleConfiguration",
    "s3:DeleteBucketLifecycle": "s3:PutLifecycleConfiguration",
    "s3:GetPublicAccessBlock": "s3:GetBucketPublicAccessBlock",
    "s3:PutPublicAccessBlock": "s3:PutBucketPublicAccessBlock",
    "s3:DeletePublicAccessBlock": "s3:PutBucketPublicAccessBlock",
}
NEEDS_NO_RIGHT = {"sts:GetCallerIdentity"}


def action(entry: str) -> str | None:
    """Of a request or a reply in the log. A request with a package in it is cut short, and only its reply counts."""
    fields = dict(re.findall(r'\b(rpc\.method|http\.method)="?((?:[\w ]+/)?\w+)', entry))
    service, _, method = fields.get("rpc.method", "").partition("/")
    prefix = PREFIXES.get(service.lower(), service.lower())
    # API Gateway's actions are the HTTP methods.
    name = fields.get("http.method") if prefix == "apigateway" else method
    return ACTIONS.get(f"{prefix}:{name}", f"{prefix}:{name}") if name else None


def main(policy: str, log: str) -> None:
    allowed = {name for statement in json.loads(Path(policy).read_text())["Statement"] for name in statement["Action"]}
    entries = re.split(r"\n(?=\d{4}-\d\d-\d\dT)", Path(log).read_text(errors="replace"))
    needed = set(filter(None, map(action, entries))) - NEEDS_NO_RIGHT
    if len(needed) < 50 or needed - allowed:
        sys.exit(f"of {len(needed)} actions, the policy lacks {sorted(needed - allowed)}")
    print(f"the policy allows all {len(needed)} actions; no call named {sorted(allowed - needed)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
