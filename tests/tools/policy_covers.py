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
NEEDS_NO_RIGHT = {"sts:GetCallerIdentity", "iam:GetUser"}


def action(line: str) -> str:
    fields = {name: value.strip('"') for name, value in re.findall(r'([\w.]+)=("[^"]*"|\S+)', line)}
    service = fields["rpc.service"].lower()
    prefix = PREFIXES.get(service, service)
    # API Gateway's actions are the HTTP methods.
    call = f"{prefix}:{fields['http.method' if prefix == 'apigateway' else 'rpc.method']}"
    return ACTIONS.get(call, call)


def main(policy: str, log: str) -> None:
    allowed = {name for statement in json.loads(Path(policy).read_text())["Statement"] for name in statement["Action"]}
    entries = re.split(r"\n(?=\d{4}-\d\d-\d\dT)", Path(log).read_text(errors="replace"))
    requests = (re.sub(r"\n  \|.*", "", entry) for entry in entries if "HTTP Request Sent" in entry)
    needed = {action(request) for request in requests} - NEEDS_NO_RIGHT
    if len(needed) < 50 or needed - allowed:
        sys.exit(f"of {len(needed)} actions, the policy lacks {sorted(needed - allowed)}")
    print(f"the policy allows all {len(needed)} actions; no call named {sorted(allowed - needed)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
