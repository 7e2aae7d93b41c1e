from ded_stream.cluster.options import cluster_options as cluster_options
