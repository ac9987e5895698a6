"""Planned outages: any grid analysis with elements out of service, beside that of the intact grid."""
