"""The acados back end: the same controller, with acados's SQP-RTI and HPIPM as its solver."""
