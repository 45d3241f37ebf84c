locals {
  port = 9092

  # One port serves both, but a target group speaks only one.
  protocols = {
    # Any status shows that the server answers, and the probe's request need not be well formed.
    grpc = { version = "GRPC", path = "/grpc.health.v1.Health/Check", matcher = "0-99" }
    http = { version = "HTTP1", path = "/healthz", matcher = "200" }
  }
}

resource "aws_security_group" "balancer" {
  name_prefix = "${var.name}-balancer-"
  description = "The load balancer of an idlecache gateway"
  vpc_id      = var.vpc_id
  tags        = var.tags
}

resource "aws_security_group" "task" {
  name_prefix = "${var.name}-task-"
  description = "An idlecache gateway"
  vpc_id      = var.vpc_id
  tags        = var.tags
}

resource "aws_vpc_security_group_ingress_rule" "clients" {
  for_each = var.client_cidrs

  security_group_id = aws_security_group.balancer.id
  description       = "Clients"
  cidr_ipv4         = each.key
  ip_protocol       = "tcp"
  from_port         = 443
  to_port           = 443
}

resource "aws_vpc_security_group_egress_rule" "to_task" {
  security_group_id            = aws_security_group.balancer.id
  description                  = "To the gateway"
  referenced_security_group_id = aws_security_group.task.id
  ip_protocol                  = "tcp"
  from_port                    = local.port
  to_port                      = local.port
}

resource "aws_vpc_security_group_ingress_rule" "from_balancer" {
  security_group_id            = aws_security_group.task.id
  description                  = "From the load balancer"
  referenced_security_group_id = aws_security_group.balancer.id
  ip_protocol                  = "tcp"
  from_port                    = local.port
  to_port                      = local.port
}

resource "aws_vpc_security_group_egress_rule" "to_aws" {
  security_group_id = aws_security_group.task.id
  description       = "To the API, S3, the registry and the logs"
  cidr_ipv4         = "0.0.0.0/0"
  ip_protocol       = "tcp"
  from_port         = 443
  to_port           = 443
}

resource "aws_lb" "gateway" {
  # checkov:skip=CKV_AWS_91:A build makes thousands of calls, and each log line is billed.
  # checkov:skip=CKV_AWS_131:Dropping headers would drop the one in which a client names its build.
  # checkov:skip=CKV_AWS_150:It holds nothing, and destroying it is how its cost ends.
  # checkov:skip=CKV2_AWS_28:The gateway checks each call's token, and a WAF is billed by the month and the request.

  name               = var.name
  load_balancer_type = "application"
  internal           = var.internal
  subnets            = var.subnet_ids
  security_groups    = [aws_security_group.balancer.id]
  # It would take a name with dots for invalid, and RequestMetadata's has them.
  drop_invalid_header_fields = false
  # Over Bazel's deadline, and under the 120 s for which the gateway keeps an idle HTTP connection.
  idle_timeout = 100
  tags         = var.tags
}

resource "aws_lb_target_group" "gateway" {
  # checkov:skip=CKV_AWS_378:TLS ends at the load balancer, and only that can reach the task.

  for_each = local.protocols

  name                 = "${var.name}-${each.key}"
  vpc_id               = var.vpc_id
  target_type          = "ip"
  port                 = local.port
  protocol             = "HTTP"
  protocol_version     = each.value.version
  deregistration_delay = 60
  tags                 = var.tags

  health_check {
    path              = each.value.path
    matcher           = each.value.matcher
    healthy_threshold = 2
  }
}

resource "aws_lb_listener" "https" {
  load_balancer_arn = aws_lb.gateway.arn
  port              = 443
  protocol          = "HTTPS"
  ssl_policy        = "ELBSecurityPolicy-TLS13-1-2-2021-06"
  certificate_arn   = var.certificate_arn
  tags              = var.tags

  default_action {
    type             = "forward"
    target_group_arn = aws_lb_target_group.gateway["http"].arn
  }
}

resource "aws_lb_listener_rule" "grpc" {
  listener_arn = aws_lb_listener.https.arn
  priority     = 1
  tags         = var.tags

  condition {
    http_header {
      http_header_name = "content-type"
      values           = ["application/grpc*"]
    }
  }

  action {
    type             = "forward"
    target_group_arn = aws_lb_target_group.gateway["grpc"].arn
  }
}
