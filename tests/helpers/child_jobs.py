"""For tests that start MPI jobs of their own."""

import os

#: This process's environment, without what would tie a child to this MPI job.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PMI", "ORTE_", "OMPI_"))
    or name.startswith(("OMPI_ALLOW", "OMPI_MCA_btl"))
} | {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
