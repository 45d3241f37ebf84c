"""Serves moto on a loopback port, with two gaps filled: it keeps a function's LoggingConfig, and updates stages.

python3 moto_server.py PORT
"""

import json
import sys
from typing import Any
from urllib.parse import unquote

from moto.apigatewayv2.responses import ApiGatewayV2Response
from moto.awslambda.models import LambdaFunction
from moto.server import main

create, describe = LambdaFunction.__init__, LambdaFunction.get_configuration


def remember(self: LambdaFunction, account_id: str, spec: dict[str, Any], *rest: object, **named: object) -> None:
    self.given_logging = spec.get("LoggingConfig")
    create(self, account_id, spec, *rest, **named)


def recall(self: LambdaFunction, *rest: object, **named: object) -> dict[str, Any]:
    return {**describe(self, *rest, **named), "LoggingConfig": self.given_logging}


def update_stage(self: ApiGatewayV2Response) -> tuple[int, dict[str, str], str]:
    api, _, name = self.path.split("/")[-3:]
    backend = self.apigatewayv2_backend
    stage = backend.create_stage(api, backend.get_stage(api, unquote(name)).to_json() | json.loads(self.body))
    return 200, {}, json.dumps(stage.to_json())


ApiGatewayV2Response.update_stage = update_stage
LambdaFunction.__init__, LambdaFunction.get_configuration = remember, recall
main(["-H", "127.0.0.1", "-p", sys.argv[1]])
