# The ARNs are shaped like AWS's own, since the real provider checks their form even when it is mocked.
mock_provider "aws" {
  mock_data "aws_region" {
    defaults = { region = "eu-west-1" }
  }

  mock_data "aws_partition" {
    defaults = { partition = "aws" }
  }

  mock_resource "aws_iam_role" {
    defaults = { arn = "arn:aws:iam::111122223333:role/execution" }
  }

  mock_resource "aws_lb" {
    defaults = { arn = "arn:aws:elasticloadbalancing:eu-west-1:111122223333:loadbalancer/app/gateway/1" }
  }

  mock_resource "aws_lb_listener" {
    defaults = { arn = "arn:aws:elasticloadbalancing:eu-west-1:111122223333:listener/app/gateway/1/1" }
  }
}

override_resource {
  target = aws_lb_target_group.gateway["grpc"]
  values = { arn = "arn:aws:elasticloadbalancing:eu-west-1:111122223333:targetgroup/grpc/1" }
}

override_resource {
  target = aws_lb_target_group.gateway["http"]
  values = { arn = "arn:aws:elasticloadbalancing:eu-west-1:111122223333:targetgroup/http/1" }
}

variables {
  upstream        = "https://api.example"
  image           = "idlecache:1"
  certificate_arn = "arn:aws:acm:eu-west-1:111122223333:certificate/1"
  vpc_id          = "vpc-1"
  subnet_ids      = ["subnet-1", "subnet-2"]
  client_cidrs    = ["10.0.0.0/8"]
}

run "it_checks_every_caller_and_has_no_rights_of_its_own" {
  assert {
    condition     = contains(jsondecode(aws_ecs_task_definition.gateway.container_definitions)[0].command, "--require-auth")
    error_message = "The gateway doesn't check its callers."
  }

  assert {
    condition     = aws_ecs_task_definition.gateway.task_role_arn == null
    error_message = "The task has a role."
  }

  assert {
    condition     = aws_vpc_security_group_ingress_rule.from_balancer.referenced_security_group_id == aws_security_group.balancer.id
    error_message = "Something other than the load balancer can reach the task."
  }

  assert {
    condition     = aws_lb_listener_rule.grpc.action[0].target_group_arn == one([for group in aws_lb_target_group.gateway : group.arn if group.protocol_version == "GRPC"])
    error_message = "gRPC doesn't reach the target group that speaks it."
  }

  assert {
    condition     = length(aws_ecs_service.gateway.load_balancer) == 2 && aws_ecs_task_definition.gateway.cpu == "256" && aws_ecs_task_definition.gateway.memory == "1024"
    error_message = "The task is not a small one in both target groups."
  }
}

run "an_internal_gateway_has_no_public_address" {
  variables {
    internal = true
    vcpus    = 2
  }

  assert {
    condition     = aws_lb.gateway.internal && !aws_ecs_service.gateway.network_configuration[0].assign_public_ip
    error_message = "Something has a public address."
  }

  assert {
    condition     = aws_ecs_task_definition.gateway.memory == "4096"
    error_message = "Fargate has no task of this size."
  }
}

run "request_metadata_reaches_the_gateway" {
  assert {
    condition     = !aws_lb.gateway.drop_invalid_header_fields
    error_message = "The load balancer drops header names with dots."
  }
}

run "bad_inputs_are_refused" {
  command = plan

  variables {
    upstream     = "http://api.example"
    subnet_ids   = ["subnet-1"]
    client_cidrs = ["everyone"]
    name         = "a-name-that-is-just-too-long"
    vcpus        = 3
  }

  expect_failures = [var.upstream, var.subnet_ids, var.client_cidrs, var.name, var.vcpus]
}
