name: predict  # model=PATH input=TABLE: from parameters to outputs, bounds and fields
